import ipaddress
import socket

import pytest

from tidings.errors import StartError
from tidings.links import addresses


@pytest.fixture
def interfaces(monkeypatch):
    def have(*hosts):
        found = [ipaddress.ip_address(host) for host in hosts]
        monkeypatch.setattr(addresses, "interface_addresses", lambda: found)

    return have


def test_a_host_on_two_networks_advertises_both_and_nothing_local(interfaces):
    interfaces("127.0.0.1", "::1", "fd00::5", "10.0.0.5", "fe80::1%eth0", "169.254.0.9", "10.9.0.5")
    assert addresses.detect("::", 7) == ("10.0.0.5:7", "10.9.0.5:7", "[fd00::5]:7")
    assert addresses.detect("0.0.0.0", 7) == ("10.0.0.5:7", "10.9.0.5:7")


def test_a_listener_on_one_address_advertises_that_one(interfaces):
    interfaces("10.0.0.5", "10.9.0.5")
    assert addresses.detect("10.9.0.5", 7) == ("10.9.0.5:7",)


def test_a_host_with_no_network_can_still_be_dialled_from_itself(interfaces):
    interfaces("127.0.0.1")
    assert addresses.detect("::", 7) == ("127.0.0.1:7",)


def test_no_more_addresses_are_advertised_than_a_message_holds(interfaces):
    interfaces(*(f"10.{network}.0.5" for network in range(20)))
    assert len(addresses.detect("::", 7)) == 8


def test_the_real_interfaces_are_listed():
    assert ipaddress.ip_address("127.0.0.1") in addresses.interface_addresses()


def test_loopback_is_told_only_to_the_same_host():
    own = ("127.0.0.1:7", "http://localhost:8/peer", "[::1]:7", "10.0.0.5:7", "https://a.example")
    assert addresses.told_to(own, "10.0.0.6", "10.0.0.5") == own[3:]
    assert addresses.told_to(own, "10.0.0.5", "10.0.0.5") == own
    assert addresses.told_to(own, "127.0.0.2", "127.0.0.1") == own


async def test_a_taken_port_is_one_line_with_the_remedy():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(StartError, match=rf"^[^\n]*127.0.0.1:{port}: .* in use; .*--listen$"):
            await addresses.bind("127.0.0.1", port)


async def test_an_address_of_another_host_cannot_be_listened_on():
    with pytest.raises(StartError, match="give --listen an address of this host"):
        await addresses.bind("203.0.113.7", 0)
