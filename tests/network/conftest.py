import asyncio

import uvloop


def pytest_asyncio_loop_factories(config, item):
    """The daemon's loop, but for the plugin's own tests, which run as its users' do."""
    if item.path.name == "test_plugin.py":
        return {"asyncio": asyncio.new_event_loop}
    return {"uvloop": uvloop.new_event_loop}
