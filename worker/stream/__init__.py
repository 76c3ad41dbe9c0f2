"""The scoring loop: Kafka in, Kafka out, checkpoints and metrics."""
