import aiohttp
import pytest

from tests.http.wire import Wire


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
