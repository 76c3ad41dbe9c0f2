kafka:
  bootstrap_servers: kafka:9092
  client: {}  # For example security.protocol: SASL_SSL. Passwords go in the secret.
redis:
  url: redis://redis:6379/0
limits:
  assets: 20000  # For each worker. The memory limit in deployment.yaml follows from it.
