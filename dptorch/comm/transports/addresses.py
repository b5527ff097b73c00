"""Finding the network interface on which other hosts can reach this one. No packet is sent to find it."""

import ipaddress
import socket
import struct
import sys
from collections.abc import Iterable
from contextlib import suppress

_ANY_PORT = 9  # connecting a UDP socket only looks up the route, so the port is never used
_SIOCGIFADDR = 0x8915  # Linux's ioctl for an interface's IPv4 address
_IFREQ_FORMAT = "256s"  # a buffer that holds a struct ifreq, which begins with the interface's name
_IFREQ_ADDRESS = slice(20, 24)  # where that struct has the address


def address_towards(host: str | None) -> str | None:
    """Return this host's IPv4 address on the route to ``host``, or None if that is loopback or there is no route."""
    with suppress(OSError, ValueError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host or "127.0.0.1", _ANY_PORT))
        own_address, _ = probe.getsockname()
        if not ipaddress.ip_address(own_address).is_loopback:
            return own_address
    return None


def better_interface(others: Iterable[str | None]) -> str | None:
    """Return the interface that leads to the first remote host among ``others``, or None to leave the choice to gloo.

    gloo advertises the address that this host's name resolves to. On Debian that is loopback, which no other host can
    reach. Only then is another interface looked for.
    """
    if sys.platform != "linux" or _has_reachable_name():
        return None
    for host in others:
        own_address = address_towards(host)
        if own_address:
            return _interface_with(own_address)
    return None


def _has_reachable_name() -> bool:
    """Return whether this host's name resolves to an address other than loopback."""
    with suppress(OSError, UnicodeError):
        return not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback
    return False


def _interface_with(address: str) -> str | None:
    for _, interface in socket.if_nameindex():
        if _address_of(interface) == address:
            return interface
    return None


def _address_of(interface: str) -> str | None:
    """Return an interface's IPv4 address, or None if it has none."""
    import fcntl  # Windows has no such module

    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        reply = fcntl.ioctl(probe, _SIOCGIFADDR, struct.pack(_IFREQ_FORMAT, interface.encode()))
        return socket.inet_ntoa(reply[_IFREQ_ADDRESS])
    return None
