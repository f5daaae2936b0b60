"""A pytest plugin whose `overlay` fixture starts real peers on live sockets.

    async def test_an_edit_arrives(overlay):
        alice, bob = await overlay.start(2)

pytest loads this in every project that has Tidings installed. So it loads the daemon only once a
peer is started, and does without pytest-asyncio until the fixture is asked for.
"""

from collections.abc import AsyncIterator
from importlib.util import find_spec

import pytest

from tidings.testing.overlays import Overlay
from tidings.testing.waiting import eventually

__all__ = ["Overlay", "eventually"]

if find_spec("pytest_asyncio"):
    import pytest_asyncio

    @pytest_asyncio.fixture
    async def overlay(tmp_path_factory: pytest.TempPathFactory) -> AsyncIterator[Overlay]:
        """An empty Tidings network on loopback. Its peers are stopped when the test ends."""
        async with Overlay(tmp_path_factory.mktemp("overlay")) as network:
            yield network

else:

    @pytest.fixture(name="overlay")
    def overlay_without_asyncio() -> None:
        """Needs pytest-asyncio."""
        pytest.fail("`overlay` needs pytest-asyncio; install tidings[testing]", pytrace=False)
