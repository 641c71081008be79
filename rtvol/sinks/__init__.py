"""Where updates go: files, the terminal, MQTT, webhooks and the web."""
