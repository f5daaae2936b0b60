"""What the playbook asks of the product. Ansible itself runs in deploy/trials/ansible."""

import asyncio
import os
import re
import runpy
import subprocess
import sys

import pytest

from tests.deploy.files import ROLE, ROOT, read_yaml
from tidings.settings import DEFAULT_HTTP, DEFAULT_LISTEN, ClientSettings, Settings
from tidings.sources import load

DEFAULTS = read_yaml(ROLE / "defaults/main.yml")


def run_script(monkeypatch, name, *arguments):
    """The script's complaint, if it has one."""
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    try:
        runpy.run_path(str(ROLE / "files" / name))
    except SystemExit as stop:
        return stop.code
    return None


@pytest.mark.parametrize(
    ("template", "key", "kind"),
    [("peer", r"^  '([\w-]+)':", Settings), ("client", r"^([\w-]+) =", ClientSettings)],
)
def test_every_key_of_a_template_is_a_setting(template, key, kind):
    keys = re.findall(key, (ROLE / f"templates/{template}.toml.j2").read_text(), re.MULTILINE)
    assert keys
    assert {key.replace("-", "_") for key in keys} <= set(kind.model_fields)


def test_the_example_inventorys_settings_are_taken():
    given = read_yaml("ansible/inventory.example.yml")["tidings"]["vars"]["tidings_settings"]
    settings = load(Settings, {key.replace("-", "_"): value for key, value in given.items()})
    assert len(settings.model_fields_set) == len(given)


def test_the_default_addresses_are_the_peers_own():
    assert (DEFAULTS["tidings_http_host"], DEFAULTS["tidings_http_port"]) == DEFAULT_HTTP
    assert DEFAULTS["tidings_link_port"] == DEFAULT_LISTEN.port


def test_the_docs_list_the_variables():
    rows = re.findall(r"^\| (`tidings_.*?) \|", (ROOT / "docs/lab.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"tidings_\w+", " ".join(rows))) == {*DEFAULTS, "tidings_address"}


def test_settings_are_checked_as_the_peer_would(tmp_path, monkeypatch):
    file = tmp_path / "peer.toml"
    file.write_text("degree = 8")
    assert run_script(monkeypatch, "check_settings.py", file) is None
    file.write_text("degre = 8")
    assert "did you mean 'degree'" in run_script(monkeypatch, "check_settings.py", file)


async def test_a_first_peer_is_not_ready_while_it_lacks_a_neighbour_that_it_needs(
    overlay, tmp_path, monkeypatch
):
    [first] = await overlay.start(1)
    token = tmp_path / "token"
    token.write_text(first.token)

    def wait(timeout_s, neighbours):
        arguments = ("wait_ready.py", first.url, token, timeout_s, neighbours)
        return asyncio.to_thread(run_script, monkeypatch, *arguments)

    assert await wait(30, 0) is None
    assert "found no neighbour" in await wait(0.3, 1)
    await overlay.add(join=[first])
    assert await wait(30, 1) is None


@pytest.mark.parametrize(
    ("words", "variables", "gets_token"),
    [
        (["status"], {}, True),
        (["put", "serve"], {}, True),
        (["serve"], {}, False),
        (["--peer", "http://127.0.0.1:1", "status"], {}, False),
        (["status", "--peer=http://127.0.0.1:1"], {}, False),
        (["status", "--data-dir", "mine"], {}, False),
        (["status"], {"TIDINGS_PEER": "http://127.0.0.1:1"}, False),
    ],
)
def test_the_command_gives_the_labs_token_to_the_service_alone(
    tmp_path, words, variables, gets_token
):
    (tmp_path / "token").touch()
    script = (ROLE / "files/tidings").read_text().replace("/etc/tidings", str(tmp_path))
    script = script.replace("/opt/tidings/current/bin/tidings", 'echo "$TIDINGS_CONFIG"')
    environment = {"PATH": os.environ["PATH"], **variables}
    said = subprocess.check_output(["sh", "-c", script, "sh", *words], env=environment, text=True)
    assert said.split() == [str(tmp_path / "client.toml")] * gets_token + words
