"""viser's server, kept to itself: no tunnel to the internet, and no page of another site."""

import contextlib
import io
import ipaddress
import logging
from typing import Any
from urllib.parse import urlsplit

import viser

from fmcw_lidar_ros.view.address import Address

_POLICY_VIOLATION = 1008  # A WebSocket's close code.


class Server(viser.ViserServer):
    def __init__(self, address: Address) -> None:
        # A tab that closes in mid-handshake is no news.
        logging.getLogger("websockets.server").setLevel(logging.CRITICAL)
        with contextlib.redirect_stdout(io.StringIO()):  # It prints a banner, even if not verbose.
            super().__init__(address.host, address.port, verbose=False)
        self.address = address._replace(port=self.get_port())
        self._websock_server.on_client_connect(self._check_origin)
        self.gui.configure_theme(dark_mode=True, show_logo=False, show_share_button=False)

    def request_share_url(self, verbose: bool = True) -> None:
        """Any page could ask for this, and it would publish the view through viser's relay."""

    def stop(self) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            super().stop()

    async def _check_origin(self, client: Any) -> None:
        """A browser lets any site open a WebSocket to this host. This runs before data flows."""
        link: Any = self._websock_server._live_connections[client.client_id]
        host, origin = (", ".join(link.request.headers.get_all(n)) for n in ("Host", "Origin"))
        if not is_own_page(host, origin, self.address.is_private):
            await link.close(_POLICY_VIOLATION, "only the view's own page may connect")


def is_own_page(host: str, origin: str, is_private: bool) -> bool:
    """From a request's headers. Only a browser sends an origin."""
    try:
        if origin and urlsplit(origin).netloc != host:
            return False
        # A site can point a name of its own at 127.0.0.1, and so be its own origin.
        name = urlsplit(f"//{host}").hostname or ""
        return not is_private or name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False
