"""The unit's own command line, given to the real parser."""

from pathlib import Path
from string import Template

from tests.deploy.files import unit_command, unit_values
from tidings.commands import serve
from tidings.errors import SettingsError


def test_serve_takes_the_units_flags_and_finds_the_credentials_that_it_loads():
    _, command, *words = unit_command()
    words = [Template(word).substitute(CREDENTIALS_DIRECTORY="/given") for word in words]
    flags = serve.command.make_context(command, words).params
    loaded = {line.partition(":")[0] for line in unit_values("LoadCredential")}
    assert command == serve.command.name
    assert {flags["secret_file"], flags["token_file"]} == {f"/given/{name}" for name in loaded}
    assert [Path(flags["data_dir"])] == [Path("/var/lib", d) for d in unit_values("StateDirectory")]


def test_the_unit_has_no_place_for_a_secrets_value():
    assert not unit_values("(?:Environment|EnvironmentFile|SetCredential)")


def test_a_wrong_setting_does_not_start_a_restart_loop():
    assert unit_values("RestartPreventExitStatus") == [str(SettingsError.exit_status)]
