"""Kafka's clients and rights, dead letters, and the Schema Registry."""
