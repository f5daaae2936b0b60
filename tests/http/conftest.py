import aiohttp
import pytest
import uvloop

from tests.http.wire import Wire


def pytest_asyncio_loop_factories(config, item):
    """The daemon's loop. The tests of `Peer` run on asyncio's own."""
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
async def http():
    async with aiohttp.ClientSession(skip_auto_headers=["Content-Type"]) as session:
        yield Wire(session)


@pytest.fixture
async def alice(overlay):
    return await overlay.add("alice", allow_write=["wiki/=*"], old_copy_wait=0.1)


@pytest.fixture
async def bob(overlay, alice):
    (peer,) = await overlay.start(["bob"], old_copy_wait=0.1)
    return peer
