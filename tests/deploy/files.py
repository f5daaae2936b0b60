"""The deployment files, read as their own tools would."""

import re
import shlex
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
ROLE = DEPLOY / "ansible/roles/tidings"


def read_yaml(path):
    return yaml.safe_load((DEPLOY / path).read_text())


def unit_values(key):
    text = (DEPLOY / "systemd/tidings.service").read_text().replace("\\\n", " ")
    return re.findall(rf"^{key}=(.*)$", text, re.MULTILINE)


def unit_command():
    [line] = unit_values("ExecStart")
    return shlex.split(line)
