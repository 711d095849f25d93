"""Kafka: settings, topics, and reading and writing them."""
