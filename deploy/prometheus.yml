# Scrapes hosts that were started with --metrics-address. docs/how-to/monitoring.md explains it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: espalier
    static_configs:
      - targets: ["127.0.0.1:9464"]
