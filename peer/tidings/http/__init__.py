"""The HTTP API, and publishers' items as web sites."""
