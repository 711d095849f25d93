"""Results for plant controllers, over MQTT."""
