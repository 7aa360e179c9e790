"""The network interface on which gloo listens.

Left alone, gloo binds whatever the host's name resolves to. Debian and Ubuntu resolve it to 127.0.1.1, which
other hosts cannot reach.
"""

import os
import socket
from collections.abc import Sequence

from ..errors import InputError
from .devices import Seat

VARIABLE = "GLOO_SOCKET_IFNAME"


def address_towards(host: str) -> str | None:
    """This host's own address on the route to `host`, unless that is loopback. No packet is sent."""
    try:
        family, kind, _, _, target = socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.connect(target)
            address = probe.getsockname()[0]
    except OSError:
        return None
    return None if address.startswith("127.") or address == "::1" else address


def reachable_interface(seats: Sequence[Seat], rank: int) -> str | None:
    """The interface that leads to the other hosts; None where gloo's own choice, or the user's, will do."""
    own = seats[rank]
    others = [seat for seat in seats if seat.host != own.host]
    if not others or os.environ.get(VARIABLE) or address_towards(own.host):
        return None
    if not any(seat.address for seat in seats):  # all met on loopback: one machine under several names
        return None
    import psutil

    address = own.address or next(filter(None, (address_towards(s.address) for s in others if s.address)), None)
    for name, entries in psutil.net_if_addrs().items():
        if any(entry.address == address for entry in entries):
            return name
    raise InputError(
        f"The name {own.host} resolves to no address that other hosts can reach. "
        f"Set {VARIABLE} to the interface that joins the hosts, such as eth0 or ib0."
    )
