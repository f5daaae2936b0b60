"""A Tidings peer to embed in an asyncio program, and a client of its HTTP API.

Names are imported on first use, so that a client command does not load the daemon, nor the daemon
the client.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tidings.client import Client
    from tidings.errors import TidingsError
    from tidings.peer import Peer
    from tidings.settings import Settings

__all__ = ["Client", "Peer", "Settings", "TidingsError"]

_MODULES = {"Client": "client", "Peer": "peer", "Settings": "settings", "TidingsError": "errors"}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
