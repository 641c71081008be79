"""The asyncio service that joins feeds, the engine and sinks; and the state that it keeps."""
