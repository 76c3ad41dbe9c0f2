apiVersion: apps/v1
kind: Deployment
metadata:
  name: plantwatch
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: plantwatch}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: plantwatch}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      # On SIGTERM a worker flushes, saves its partitions and leaves the group.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: plantwatch}
      containers:
        - name: worker
          image: plantwatch
          args: [run, --config, /etc/plantwatch/config.yaml]
          envFrom:
            # Its keys are variables, such as PLANTWATCH_REDIS__PASSWORD.
            - secretRef: {name: plantwatch, optional: true}
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          # From docs/capacity.md: 10,000 assets of 8 sensors at 1 Hz on shared models. The limit
          # has room for those of a worker that has failed, and for learning.
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/plantwatch, readOnly: true}
      volumes:
        - name: config
          configMap: {name: plantwatch}
