"""Where ticks come from: brokers, websockets, exchanges and files."""
