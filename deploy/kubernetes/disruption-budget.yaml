apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: plantwatch
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: plantwatch}
