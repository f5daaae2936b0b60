from dataclasses import replace

import pytest
from click.testing import CliRunner

from tidings_lab.commands import main
from tidings_lab.errors import LabError
from tidings_lab.testbed import compose_check, doctor

GIB = 2**30
ROOMY = doctor.Host(128 * GIB, 128 * GIB, 524_288, 2**60, 2**20, 4_194_304)


def refusal(host, peers, **options):
    with pytest.raises(LabError) as caught:
        doctor.require_fit(doctor.examine(host, peers, 32, **{"containers": True, **options}))
    return str(caught.value)


def verdicts(host, peers, **options):
    found = doctor.examine(host, peers, 32, **{"containers": True, **options})
    return {finding.verdict for finding in found}


@pytest.fixture
def stock_kernel(tmp_path, monkeypatch):
    setting = tmp_path / "net/ipv4/neigh/default/gc_thresh3"
    setting.parent.mkdir(parents=True)
    setting.write_text("1024\n")
    host = replace(ROOMY, arp_entries=doctor.read_host(tmp_path).arp_entries)
    monkeypatch.setattr(doctor, "read_host", lambda: host)
    return host


@pytest.mark.parametrize(
    ("command", "arguments"),
    [
        (main, "up --peers 300 --docker --image never-used"),
        (main, "run --peers 300 --docker --image never-used"),
        (compose_check.main, "--peers 300 --degree 32"),
    ],
)
def test_a_stock_arp_table_is_named_before_anything_starts(stock_kernel, lab, command, arguments):
    result = CliRunner().invoke(command, arguments.split())
    assert result.exit_code == 1
    assert "net.ipv4.neigh.default.gc_thresh3 is 1024" in result.stderr
    lab.assert_nothing_left()


def test_the_advised_arp_table_is_enough(stock_kernel):
    advised = int(refusal(stock_kernel, 300).rpartition("gc_thresh3=")[2].rstrip("`"))
    assert verdicts(replace(ROOMY, arp_entries=advised), 300) == {"ok"}


def test_a_stock_arp_table_holds_thirty_containers_and_any_processes(stock_kernel):
    assert verdicts(stock_kernel, 30) == verdicts(stock_kernel, 1100, containers=False) == {"ok"}


def test_an_arp_table_that_cannot_be_read_is_a_warning():
    assert verdicts(replace(ROOMY, arp_entries=None), 200) == {"ok", "warning"}


def test_a_bridge_holds_1023_containers(lab):
    assert verdicts(ROOMY, 1023) == {"ok"}
    assert "holds 1,023 containers, not 1,024" in refusal(ROOMY, 1024)
    result = CliRunner().invoke(main, ["doctor", "--peers", "1100"])
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)
    assert "not 1,100" in result.stderr


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"available_bytes": 4 * GIB}, "4 GiB is available"),
        ({"open_files": 256}, "ulimit -Hn"),
        ({"system_files": 8192}, "fs.file-max is 8192"),
        ({"process_ids": 1000}, "kernel.pid_max is 1000"),
    ],
)
def test_each_shortage_is_named(change, named):
    assert named in refusal(replace(ROOMY, **change), 200)


def test_peers_that_may_be_up_already_are_not_refused_their_own_memory():
    assert "fail" not in verdicts(replace(ROOMY, available_bytes=GIB), 200, may_be_up=True)
    assert "memory" in refusal(replace(ROOMY, available_bytes=GIB, memory_bytes=GIB), 200)


def test_the_shared_code_follows_the_image_and_the_secret_stays(tmp_path):
    image, shared = tmp_path / "image", tmp_path / "shared"
    (image / "lib").mkdir(parents=True)
    shared.mkdir()
    secrets = set()
    for build in ("one", "two"):
        for old in (image / "lib").iterdir():
            old.unlink()
        (image / "lib" / build).write_text("code")
        (image / compose_check.BUILD_ID).write_text(build)
        compose_check.mirror(image, shared)
        assert [file.name for file in (shared / "lib").iterdir()] == [build]
        compose_check.make_credentials(tmp_path)
        secrets |= {(tmp_path / name).read_text() for name in ("secret", "token")}
    assert len(secrets) == 2
