import asyncio

import pytest
from click.testing import CliRunner

from tests.commands.processes import Result, isolate
from tidings import Client
from tidings.commands import main
from tidings.running import RunningPeer, announced


@pytest.fixture(autouse=True)
def _isolated(monkeypatch, tmp_path):
    isolate(monkeypatch, tmp_path / "home")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def tidings():
    """Runs a command in a thread, which is a second quicker than a process."""

    async def run(*arguments, **options):
        words = [str(argument) for argument in arguments]
        options |= {"catch_exceptions": False, "prog_name": "tidings"}
        result = await asyncio.to_thread(CliRunner().invoke, main, words, **options)
        return Result(result.exit_code, result.stdout, result.stderr)

    return run


@pytest.fixture
async def alice(overlay, _isolated):
    """A peer that the commands find with no flags."""
    peer = await overlay.add("alice", max_item_size="2MiB", allow_write=["wiki/=*", "pages/=*"])
    with announced(RunningPeer(peer.id, peer.url, peer.token, peer.settings.data_dir)):
        yield peer


@pytest.fixture
async def bob(overlay, alice):
    peer = await overlay.add("bob", join=[alice], old_copy_wait=0.05, social="score")
    await peer.wait_ready()
    return peer


@pytest.fixture
async def client(alice):
    async with Client(alice.url, alice.token) as client:
        yield client
