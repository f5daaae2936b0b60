# promtool test rules alerts.test.yml
# Each case has a peer that must raise the alert, beside peers that must not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a peer that stays down, but not one that is being upgraded
    interval: 1m
    input_series:
      - {series: 'up{job="tidings", instance="a"}', values: 1 0 0 0 0}
      - {series: 'up{job="tidings", instance="b"}', values: 1 1 1 0 1}
      - {series: 'up{job="other", instance="c"}', values: 0x4}
    alert_rule_test:
      - alertname: TidingsPeerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: tidings, instance: a, severity: critical}
            exp_annotations:
              summary: a cannot be scraped.
              remedy: See `systemctl status tidings` there, and the target's error in Prometheus.

  - name: a peer with no neighbour, unless it is the whole network
    interval: 1m
    input_series:
      - {series: 'up{job="tidings", instance="a"}', values: 1x4}
      - {series: 'up{job="tidings", instance="b"}', values: 1x4}
      - {series: 'up{job="single", instance="c"}', values: 1x4}
      - {series: 'tidings_neighbours{job="tidings", instance="a"}', values: 2 0 0 0 0}
      - {series: 'tidings_neighbours{job="tidings", instance="b"}', values: 2 1 1 0 1}
      - {series: 'tidings_neighbours{job="single", instance="c"}', values: 0x4}
    alert_rule_test:
      - alertname: TidingsPeerAlone
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: tidings, instance: a, severity: critical}
            exp_annotations:
              summary: a has no neighbour.
              remedy: Check its seeds, its secret and the firewall. Its log says which.

  - name: old copies and time-outs add up, and a missing item is no failure
    interval: 1m
    input_series:
      - {series: 'tidings_reads_total{instance="a", outcome="hit"}', values: 0+94x20}
      - {series: 'tidings_reads_total{instance="a", outcome="old"}', values: 0+3x20}
      - {series: 'tidings_reads_total{instance="a", outcome="unreachable"}', values: 0+3x20}
      - {series: 'tidings_reads_total{instance="b", outcome="hit"}', values: 0+46x20}
      - {series: 'tidings_reads_total{instance="b", outcome="missing"}', values: 0+50x20}
      - {series: 'tidings_reads_total{instance="b", outcome="old"}', values: 0+4x20}
      - {series: 'tidings_reads_total{instance="idle", outcome="old"}', values: 7x20}
    alert_rule_test:
      - alertname: TidingsReadsFailingOrStale
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations:
              summary: Over 5% of the reads at a get an old copy or no answer.
              remedy: Look for a publisher that is down, a split network or an overloaded peer.

  - name: the very first failed write, a later one, and neither for ever
    interval: 1m
    input_series:
      - {series: 'up{job="tidings", instance="a"}', values: 1x60}
      - {series: 'up{job="tidings", instance="b"}', values: 1x60}
      - {series: 'up{job="tidings", instance="new"}', values: _x20 1x40}
      - series: tidings_writes_total{job="tidings", instance="a", outcome="disk-full"}
        values: _x20 1x40
      - series: tidings_writes_total{job="tidings", instance="b", outcome="store-failed"}
        values: 1x20 2x39
      - series: tidings_writes_total{job="tidings", instance="b", outcome="precondition"}
        values: 0+1x60
      - series: tidings_writes_total{job="tidings", instance="new", outcome="disk-full"}
        values: _x20 9x40
    alert_rule_test:
      - alertname: TidingsWritesNotStored
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: tidings, instance: a, outcome: disk-full, severity: critical}
            exp_annotations:
              summary: Writes through a fail with disk-full.
              remedy: Check the disk of this peer, and of the publisher that it wrote to.
          - exp_labels: {job: tidings, instance: b, outcome: store-failed, severity: critical}
            exp_annotations:
              summary: Writes through b fail with store-failed.
              remedy: Check the disk of this peer, and of the publisher that it wrote to.
      - {alertname: TidingsWritesNotStored, eval_time: 45m, exp_alerts: []}

  - name: refusals that go on, but not one alone, nor ordinary closes
    interval: 1m
    input_series:
      - series: tidings_connections_closed_total{instance="a", cause="wrong-secret"}
        values: 0+20x20
      - series: tidings_connections_closed_total{instance="b", cause="incompatible"}
        values: 0x12 1x7
      - series: tidings_connections_closed_total{instance="b", cause="remote"}
        values: 0+20x20
    alert_rule_test:
      - alertname: TidingsLinksRefused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, cause: wrong-secret, severity: warning}
            exp_annotations:
              summary: Links of a keep ending with wrong-secret.
              remedy: Its log names the other end, which has another secret or version.

  - name: a crash loop, but not an upgrade
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="tidings", instance="a"}', values: 0+60x5}
      - {series: 'process_start_time_seconds{job="tidings", instance="b"}', values: 0x2 180x2}
    alert_rule_test:
      - alertname: TidingsPeerRestarting
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: tidings, instance: a, severity: warning}
            exp_annotations:
              summary: a has restarted over 3 times in 15 minutes.
              remedy: See `journalctl --unit tidings` there.
