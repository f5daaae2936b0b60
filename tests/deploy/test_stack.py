"""A peer ignores a variable that is no setting, so only a test notices one in the stack."""

import re
from pathlib import Path

import pytest

from tests.deploy.files import DEPLOY, read_yaml
from tidings.settings import Settings
from tidings.sources import load, variable_of
from tidings.values import LINK_PORT

SERVICES = read_yaml("swarm/stack.yml")["services"]


@pytest.mark.parametrize("name", SERVICES)
def test_every_variable_is_a_setting_with_a_value_that_the_peer_takes(name, monkeypatch):
    service = SERVICES[name]
    assert set(service["environment"]) <= set(map(variable_of, Settings.model_fields))
    for variable, value in service["environment"].items():
        monkeypatch.setenv(variable, re.sub(r"\$\{\w+:-(.*?)\}", r"\1", value))
    settings = load(Settings)
    mounted = {Path("/run/secrets", secret["source"]) for secret in service["secrets"]}
    assert {settings.secret_file, settings.token_file} == mounted
    assert settings.protocol_config() == Settings().protocol_config()
    assert settings.join == (() if name == "entry" else (f"entry:{LINK_PORT}",))


@pytest.mark.parametrize("name", SERVICES)
def test_the_images_user_can_read_the_secrets(name):
    [user] = re.findall(r"^USER (\S+)", (DEPLOY / "image/Dockerfile").read_text(), re.MULTILINE)
    assert {f"{secret['uid']}:{secret['gid']}" for secret in SERVICES[name]["secrets"]} == {user}


def test_no_port_is_published():
    assert not any("ports" in service for service in SERVICES.values())
