global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: [alertmanager:9093]

scrape_configs:
  - job_name: plantwatch
    dns_sd_configs:  # Compose answers with the address of each replica.
      - names: [worker]
        type: A
        port: 9464
        refresh_interval: 10s
