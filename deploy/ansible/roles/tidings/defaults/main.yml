# docs/lab.md describes each of these, and `tidings_address`, whose default depends on the host.
tidings_wheel: ""
tidings_wheelhouse: ""
tidings_python: python3

tidings_secret_file: "{{ inventory_dir }}/credentials/secret"
tidings_token_file: "{{ inventory_dir }}/credentials/token"
tidings_operators: ["{{ tidings_login.stdout }}"]

tidings_link_port: 7400
tidings_http_host: 127.0.0.1
tidings_http_port: 7480
tidings_settings: {}

tidings_ready_timeout_s: 60
tidings_allow_split: false
