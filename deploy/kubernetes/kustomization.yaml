apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - disruption-budget.yaml
  # With the Prometheus operator, and with KEDA:
  # - optional/pod-monitor.yaml
  # - optional/scale-on-lag.yaml
configMapGenerator:
  - name: plantwatch
    files: [config.yaml]
images:
  - name: plantwatch
    newName: plantwatch  # Where you pushed it.
    newTag: 0.1.0
