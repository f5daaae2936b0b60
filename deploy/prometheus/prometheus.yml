# Scrapes the peers in targets.yml. Put their token in a file named `token` beside this one.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: tidings
    authorization:
      credentials_file: token
    file_sd_configs:
      - files: [targets.yml]
