import asyncio

import pytest
import uvloop

from tests.links.bench import Bench


def pytest_asyncio_loop_factories(config, item):
    """The daemon runs on uvloop, and an embedded peer on whatever its host has."""
    return {"asyncio": asyncio.new_event_loop, "uvloop": uvloop.new_event_loop}


@pytest.fixture
def transport():
    return "tcp"


@pytest.fixture
async def bench(transport):
    faults = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: faults.append(context))
    async with Bench(transport) as bench:
        yield bench
    assert not faults
    assert asyncio.all_tasks() == {asyncio.current_task()}
