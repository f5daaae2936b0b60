import json
import os
import re
import signal
import socket

import pytest

from tests.commands.processes import ANY_PORTS, run, serving
from tidings.running import running_peers


async def test_a_peer_is_found_with_no_flags_and_leaves_cleanly(tmp_path, tidings, monkeypatch):
    monkeypatch.setenv("TIDINGS_DEGRE", "4")
    async with serving(tmp_path / "data", "--name", "alice") as (process, peer):
        assert (await run("put", "hello", stdin=b"\xff\0piped")).out == (
            f"{peer.id}/hello  version 1\n"
        )
        assert await tidings("get", "alice/hello", "-o", "copy") == (0, "", "")
        process.terminate()
        out, err = await process.communicate()
    assert (tmp_path / "copy").read_bytes() == b"\xff\0piped"
    assert (process.returncode, out, running_peers()) == (0, b"", [])
    log = [json.loads(line) for line in err.splitlines()]
    assert any(line.get("secret_file") == str(tmp_path / "data" / "secret") for line in log)
    assert any(line.get("meant") == "TIDINGS_DEGREE" for line in log)
    for name in ("secret", "token"):
        assert (tmp_path / "data" / name).read_bytes().strip() not in err


async def test_a_peer_loads_no_client_library_and_leaves_on_ctrl_c(tmp_path):
    with (tmp_path / "log").open("w") as log:
        async with serving(tmp_path / "data", python=["-v"], stderr=log) as (process, _):
            process.send_signal(signal.SIGINT)
            assert await process.wait() == 0
    loaded = set(re.findall(r"^import '([\w.]+)'", (tmp_path / "log").read_text(), re.M))
    assert {"uvloop", "tidings.peer"} <= loaded
    assert not loaded & {"rich", "watchfiles", "tidings.client", "prometheus_client", "pytest"}


@pytest.mark.parametrize("flag", ["--listen", "--http"])
async def test_a_taken_port_is_one_line(flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        message = (await run("serve", *ANY_PORTS, flag, address)).refusal(1)
    assert address in message
    assert flag in message


async def test_an_unusable_folder_is_one_line(tmp_path):
    (tmp_path / "closed").mkdir(0)
    # Permissions do not hold for root, and nobody can make a folder in /proc.
    folder = "/proc/tidings" if os.geteuid() == 0 else tmp_path / "closed"
    message = (await run("serve", *ANY_PORTS, "--data-dir", folder)).refusal(1)
    assert f"cannot use the data folder {folder}" in message


async def test_joining_without_a_secret_is_one_line():
    message = (await run("serve", *ANY_PORTS, "--join", "127.0.0.1:1")).refusal(2)
    assert "TIDINGS_SECRET" in message


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["serve", "--degree", "1"], "--degree cannot be 1"),
        (["serve", "--degre", "4"], "--degree"),
        (["serve", "--ttl", "5"], "--profile ttl"),
        (["serve", "--config", "absent.toml"], "absent.toml"),
        (["serve", "--name", "a\x1b[2J\nb"], r"\x1b[2J\nb"),
        (["--frob"], "tidings --help"),
        (["frob"], "No such command"),
        (["get"], "ITEM"),
    ],
)
async def test_wrong_usage_is_one_line(tidings, arguments, words):
    assert words in (await tidings(*arguments)).refusal(2)
