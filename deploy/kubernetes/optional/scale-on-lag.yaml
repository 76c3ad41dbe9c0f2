apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: plantwatch
spec:
  scaleTargetRef: {name: plantwatch}
  minReplicaCount: 2  # Enough to hold all assets: lag says nothing of memory.
  maxReplicaCount: 12  # The partitions of the sensors topic.
  triggers:
    - type: kafka
      metadata:
        bootstrapServers: kafka:9092
        consumerGroup: plantwatch
        topic: sensors
        # Offsets are committed with checkpoints, up to half a minute apart for a large fleet, so
        # some lag is normal. This is a minute of 10,000 messages a second for each worker.
        lagThreshold: "600000"
        offsetResetPolicy: earliest
