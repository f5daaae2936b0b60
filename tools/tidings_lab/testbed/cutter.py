"""Cuts containers off from each other, and heals them. It runs as a script in a helper container.

For each peer on the far side, a container gets a fixed ARP entry with its own hardware address.
The bridge drops such frames, so packets vanish as on a broken network. Only the namespaces that are
mounted into the helper are touched: no firewall rule or other setting of the host.

Standard input is a JSON list of `{"namespace", "mac", "hosts", "cut"}`.
"""

import ctypes
import errno
import fcntl
import json
import os
import socket
import struct
import sys
from pathlib import Path

_CLONE_NEWNET = 0x40000000
_SIOCDARP, _SIOCSARP = 0x8953, 0x8955
_ARPHRD_ETHER = 1
_COMPLETE_AND_PERMANENT = 0x02 | 0x04


def _enter(namespace: str) -> None:
    with Path(namespace).open("rb") as file:
        if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _arpreq(host: str, mac: str) -> bytes:
    """With no device named, the kernel takes the one that leads to the host."""
    protocol = struct.pack("H2x4s8x", socket.AF_INET, socket.inet_aton(host))
    hardware = struct.pack("H14s", _ARPHRD_ETHER, bytes.fromhex(mac.replace(":", "")))
    return protocol + hardware + struct.pack("i32x", _COMPLETE_AND_PERMANENT)


def _change(namespace: str, mac: str, hosts: list[str], cut: bool) -> None:
    _enter(namespace)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for host in hosts:
            try:
                fcntl.ioctl(handle, _SIOCSARP if cut else _SIOCDARP, _arpreq(host, mac))
            except OSError as error:
                if cut or error.errno != errno.ENXIO:  # A restarted container has no such entry.
                    raise


if __name__ == "__main__":
    for change in json.load(sys.stdin):
        _change(**change)
