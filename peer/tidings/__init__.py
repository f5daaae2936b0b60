"""A Tidings peer to embed in an asyncio program, and a client of its HTTP API."""
