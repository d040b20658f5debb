"""Where the page is served, and the flags that ask for it. This needs no viser."""

import argparse
import errno
import ipaddress
import re
import socket
from importlib import metadata
from typing import NamedTuple

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.view.notices import keep_warnings

VISER = "1.1.1"  # The one tested version, as in setup.py: server.py uses private parts of it.

_HOST, _PORT = "127.0.0.1", 8080
_LAST_PORT = 65535


class Address(NamedTuple):
    host: str
    """An IP address, not a name."""
    port: int

    @property
    def is_private(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    @property
    def url(self) -> str:
        host = socket.gethostname() if ipaddress.ip_address(self.host).is_unspecified else self.host
        return f"http://{f'[{host}]' if ':' in host else host}:{self.port}"


def add_view_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --view and --view-address to a command. `view_address` reads them."""
    parser.add_argument(
        "--view", action="store_true", help="show the cloud and a beam's scope in a browser"
    )
    parser.add_argument(
        "--view-address",
        metavar="HOST:PORT",
        help=f"where to serve that page; implies --view (default: {_HOST}:{_PORT})",
    )


def view_address(args: argparse.Namespace) -> str | None:
    """The address as typed, if a page is wanted. One that cannot be served is refused at once.

    Call it first in a command: the page shows the warnings that are given from here on.
    """
    if not args.view and args.view_address is None:
        return None
    find_address(args.view_address or "")
    keep_warnings()
    return args.view_address or ""


def find_address(text: str) -> Address:
    """`text` is HOST:PORT, or either, or empty. Without a port, a busy 8080 gives way to any."""
    if VISER not in (found.version for found in metadata.distributions(name="viser")):
        raise InputError(f"the view needs viser {VISER}: run pip install viser=={VISER}")
    host, port = split_address(text)
    try:
        try:
            return _bind(host, _PORT if port is None else port)
        except OSError as error:
            if port is not None or error.errno != errno.EADDRINUSE:
                raise
            return _bind(host, 0)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "that is no host's name"
        raise InputError(f"the view cannot listen on {text or host}: {cause}") from None


def split_address(text: str) -> tuple[str, int | None]:
    """The host, which is loopback if none is named, and the port if one is named."""
    bare = text.strip().removeprefix("http://").removesuffix("/")
    form = r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*))(?::(\d{1,5}))?"
    parts = re.fullmatch(form, f":{bare}" if bare.isdigit() else bare, re.ASCII)
    if not parts or int(parts[3] or 0) > _LAST_PORT:
        raise InputError(
            f"the view's address '{text}' must be HOST:PORT, HOST or PORT, such as {_HOST}:{_PORT}"
        )
    return parts[1] or parts[2] or _HOST, None if parts[3] is None else int(parts[3])


def _bind(host: str, port: int) -> Address:
    """Bind and let go, since viser waits for ever on an address that it cannot bind."""
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, kind, _, _, place = min(found, key=lambda each: each[0] != socket.AF_INET)
    with socket.socket(family, kind) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        probe.bind(place)
        return Address(*probe.getsockname()[:2])
