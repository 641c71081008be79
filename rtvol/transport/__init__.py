"""Connections to brokers, and what they share: TLS, secrets and retries."""
