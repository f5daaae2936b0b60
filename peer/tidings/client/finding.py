"""Which peer a command means, and its token.

A token that was not given is taken only from the note of the peer at that very address, so a
mistyped `--peer` never sends one to a stranger.
"""

from urllib.parse import urlsplit

from tidings.errors import ConnectError, SettingsError
from tidings.running import RunningPeer, running_in, running_peers
from tidings.settings import DEFAULT_HTTP, ClientSettings
from tidings.sources import credential

_DEFAULT_URL = f"http://{DEFAULT_HTTP}"
_SHOWN_PEERS = 3


def find_peer(settings: ClientSettings) -> tuple[str, str | None]:
    """The URL and the token. With no peer in sight, the URL is the default one."""
    token = credential(settings.token, settings.token_file)
    if settings.peer is not None and token is not None:
        return settings.peer, token
    if running := find_running(settings):
        return running.url, token or running.token
    if settings.peer is None and "data_dir" in settings.model_fields_set and token is None:
        raise ConnectError(
            f"no peer is running in {settings.data_dir}; start one with `tidings serve`"
        )
    return settings.peer or _DEFAULT_URL, token


def find_running(settings: ClientSettings) -> RunningPeer | None:
    """The peer at `--peer`; in the data folder; at the default URL; or this user's only one."""
    own = running_in(settings.data_dir)
    if settings.peer is not None:
        return _at(settings.peer, [own, *running_peers()] if own else running_peers())
    if own or "data_dir" in settings.model_fields_set:
        return own
    peers = running_peers()
    if usual := _at(_DEFAULT_URL, peers):
        return usual
    if len(peers) > 1:
        some = ", ".join(f"{peer.id} at {peer.url}" for peer in peers[:_SHOWN_PEERS])
        more = ", ..." if len(peers) > _SHOWN_PEERS else ""
        raise SettingsError(
            f"{len(peers)} peers are running here ({some}{more}); choose one with --peer URL"
        )
    return peers[0] if peers else None


def _at(url: str, peers: list[RunningPeer]) -> RunningPeer | None:
    return next((peer for peer in peers if _place(peer.url) == _place(url)), None)


def _place(url: str) -> tuple[str, str | None, int | None]:
    parts = urlsplit(url)
    host = "127.0.0.1" if parts.hostname in ("localhost", "0.0.0.0") else parts.hostname
    return parts.scheme, host, parts.port
