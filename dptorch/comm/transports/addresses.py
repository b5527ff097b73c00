"""The interface on which other hosts can reach this one. No packet is sent to find it."""

import ipaddress
import socket
import struct
import sys
from collections.abc import Iterable
from contextlib import suppress

_GET_ADDRESS = 0x8915  # Linux's SIOCGIFADDR


def address_towards(host: str | None) -> str | None:
    """This host's IPv4 address on the route to ``host``, unless that is loopback."""
    with suppress(OSError, ValueError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host or "127.0.0.1", 9))
        own = probe.getsockname()[0]
        return None if ipaddress.ip_address(own).is_loopback else own
    return None


def better_interface(others: Iterable[str | None]) -> str | None:
    """gloo advertises what the host's name resolves to, which on Debian is loopback. None if there is no better."""
    if sys.platform != "linux" or _name_leads_here():
        return None
    own = next(filter(None, map(address_towards, others)), None)
    return next((name for _, name in socket.if_nameindex() if own and _address_of(name) == own), None)


def _name_leads_here() -> bool:
    with suppress(OSError, UnicodeError):
        return not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback
    return False


def _address_of(interface: str) -> str | None:
    import fcntl

    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        return socket.inet_ntoa(fcntl.ioctl(probe, _GET_ADDRESS, struct.pack("256s", interface.encode()))[20:24])
    return None
