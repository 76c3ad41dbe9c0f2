apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: plantwatch
spec:
  jobLabel: app.kubernetes.io/name  # The rules and dashboards expect job="plantwatch".
  selector:
    matchLabels: {app.kubernetes.io/name: plantwatch}
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
