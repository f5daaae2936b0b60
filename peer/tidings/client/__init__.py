"""A typed client of a peer's HTTP API."""

from tidings.client.api import Client
from tidings.client.bodies import Download

__all__ = ["Client", "Download"]
