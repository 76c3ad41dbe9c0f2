apiVersion: 1
providers:
  - name: Plantwatch
    folder: Plantwatch
    type: file
    options:
      path: /etc/grafana/dashboards
