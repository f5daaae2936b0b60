import json
import os
import secrets
import signal
import socket
import subprocess
import urllib.request

import pytest

from tests.needs import require
from tests.testbed.fixtures import ROOT, docker, succeeds, wait_for

pytestmark = pytest.mark.timeout(600)  # The first of these builds the image.


class Project:
    def __init__(self, image):
        self.name = f"tidingstest{secrets.token_hex(3)}"
        v2 = succeeds("docker", "compose", "version")
        require(v2 or succeeds("docker-compose", "version"), "needs Docker Compose")
        self._command = [*(["docker", "compose"] if v2 else ["docker-compose"]), "-p", self.name]
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self._env = {**os.environ, "IMAGE": image, "ENTRY_PORT": str(self.port)}

    def __call__(self, *arguments, **variables):
        command, env = [*self._command, *arguments], self._env | variables
        return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)

    def running(self):
        names = docker("ps", "-q", "--filter", f"label=com.docker.compose.project={self.name}")
        return [inspect(name) for name in names.split()]


@pytest.fixture
def compose(image):
    project = Project(image)
    yield project
    assert project("down", "--volumes", "--timeout=1").returncode == 0


def inspect(name):
    return json.loads(docker("inspect", name))[0]


def test_the_compose_file_starts_one_overlay_that_survives_faults(compose, lab):
    up = compose("up", "--detach", "--no-build", PEERS="11", TIDINGS_DEGREE="6", TIDINGS_LEASE="2")
    assert up.returncode == 0, up.stderr

    faults = ["--fault=1:kill:20%", "--fault=2:partition:50%:6"]
    result = lab.json("run", "--compose", compose.name, "--duration", 13, "--bound", 4, *faults)
    assert (result["peers"], result["overlay"]["pieces"]) == (12, 1)
    assert 4 <= result["overlay"]["degree"]["min"] <= result["overlay"]["degree"]["max"] <= 9
    start, killed, cut, _ = result["phases"]
    assert killed["event"] == "kill 2 peers"
    assert start["failed_reads"] == start["marked_stale_reads"] == 0
    assert cut["marked_stale_reads"] > 0
    assert result["fresh_past_bound"] == result["stranded_copies"] == 0
    healed = lab.json("run", "--compose", compose.name, "--duration", 1)
    assert (healed["reads"], healed["failed_reads"], healed["marked_stale_reads"]) == (60, 0, 0)

    containers = compose.running()
    ports = [b for one in containers for b in (one["HostConfig"]["PortBindings"] or {}).values()]
    assert ports == [[{"HostIp": "127.0.0.1", "HostPort": str(compose.port)}]]
    with urllib.request.urlopen(f"http://127.0.0.1:{compose.port}/v1/status") as response:
        assert json.load(response)["name"] == "entry"
    (entry,) = (one for one in containers if one["Config"]["Hostname"] == "entry")
    wait_for(lambda: inspect(entry["Id"])["State"]["Health"]["Status"] == "healthy")

    stuck = next(one for one in containers if one is not entry)["Name"].lstrip("/")
    docker("pause", stuck)
    refusal = lab("up", "--compose", compose.name, "--timeout", 0.1, status=1).stderr
    docker("unpause", stuck)
    assert f"{stuck} (it does not answer)" in refusal


def test_compose_refuses_more_peers_than_a_bridge_holds(compose):
    # Compose v2 would first create all 1,100 containers, so only one replica is asked for.
    up = compose("up", "--detach", "--no-build", "--scale", "peer=1", PEERS="1100")
    assert up.returncode != 0
    assert "holds 1,023 containers, not 1,101" in compose("logs", "check").stdout
    assert compose.running() == []


def test_a_container_with_default_settings_can_be_dialled_on_two_networks(image):
    stem = f"tidings-test-{secrets.token_hex(3)}"
    left, right, middle = (f"{stem}-{place}" for place in ("left", "right", "middle"))
    secret = f"--env=TIDINGS_SECRET={secrets.token_hex(16)}"

    def status(name):
        asked = subprocess.run(
            ["docker", "exec", name, "tidings", "status", "--json"], capture_output=True
        )
        return json.loads(asked.stdout or "{}")

    def healthy(name):
        _, *check = inspect(name)["Config"]["Healthcheck"]["Test"]
        assert "python" not in " ".join(check)
        return succeeds("docker", "exec", name, *check)

    try:
        for side in (left, right):
            docker("network", "create", side)
            docker("run", "-d", "--name", side, "--network", side, secret, image, "serve",
                   "--join", f"{middle}:7400")  # fmt: skip
        wait_for(lambda: "running.json" in docker("exec", left, "ls", "/data"))
        assert not healthy(left)
        docker("create", "--name", middle, "--network", left, secret, image)
        docker("network", "connect", right, middle)
        docker("start", middle)
        wait_for(lambda: healthy(left) and healthy(right))

        networks = inspect(middle)["NetworkSettings"]["Networks"].values()
        seen = status(middle)
        assert sorted(seen["addresses"]) == sorted(f"{n['IPAddress']}:7400" for n in networks)
        assert len(seen["neighbours"]) == 2
        assert docker("exec", middle, "id", "-u") == "10001"
        docker("stop", "-t", "10", middle)
        assert inspect(middle)["State"]["ExitCode"] == 0
    finally:
        succeeds("docker", "rm", "--force", "--volumes", left, right, middle)
        succeeds("docker", "network", "rm", left, right)


def test_a_container_moves_while_it_runs_and_ctrl_c_leaves_nothing(image, lab):
    faults = ["--fault=0:move:peer-3", "--fault=0:pause:peer-3"]
    run = lab.start("run", "--peers", 3, "--docker", "--image", image, *faults)
    (file,) = wait_for(lab.states)
    label = f"--filter=label=org.tidings.testbed={json.loads(file.read_text())['mark']}"
    (paused,) = wait_for(lambda: docker("ps", "-q", label, "--filter=status=paused").split())
    volumes = {mount["Name"] for mount in inspect(paused)["Mounts"] if "Name" in mount}
    assert len(volumes) == 2
    (network,) = inspect(paused)["NetworkSettings"]["Networks"].values()
    at_start = [member["address"] for member in json.loads(file.read_text())["members"]]
    assert all(at_start)
    assert f"{network['IPAddress']}:7400" not in at_start

    os.killpg(run.pid, signal.SIGINT)
    os.killpg(run.pid, signal.SIGINT)
    assert run.wait(120) == 130
    assert docker("ps", "-aq", label) == docker("network", "ls", "-q", label) == ""
    assert volumes.isdisjoint(docker("volume", "ls", "-q").split())
    lab.assert_nothing_left()
