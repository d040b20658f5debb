"""viser's server, kept to itself: no tunnel to the internet, and no page of another site.

This is the only file that uses private parts of viser, `_websock_server` and its
`_live_connections`. Without them, a page of any site gets the whole cloud, as a test shows.
"""

import contextlib
import io
import ipaddress
import logging
import threading
import time
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import viser

from fmcw_lidar_ros.view.address import Address
from fmcw_lidar_ros.view.script import HEARTBEAT_KEY, HEARTBEAT_PERIOD, SCRIPT_HTML

_POLICY_VIOLATION = 1008  # A WebSocket's close code.
_TICK, _IDLE_TICK = 0.02, 0.1  # Seconds between looks at the controls, with a browser and without.

Control = Any  # mypy does not see that the value of one of viser's controls can be set.


class Server(viser.ViserServer):
    """Serves at `address` from threads of its own, until `stop`."""

    def __init__(self, address: Address) -> None:
        # A tab that closes in mid-handshake is no news.
        logging.getLogger("websockets.server").setLevel(logging.CRITICAL)
        with contextlib.redirect_stdout(io.StringIO()):  # It prints a banner, even if not verbose.
            super().__init__(address.host, address.port, verbose=False)
        self.address = address._replace(port=self.get_port())
        self._websock_server.on_client_connect(self._check_origin)
        self.gui.configure_theme(dark_mode=True, show_logo=False, show_share_button=False)
        self.gui.add_html(SCRIPT_HTML)
        self._stopped = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    @property
    def greeting(self) -> str:
        warning = "" if self.address.is_private else "; anyone who can reach this host can see it"
        return f"the view is at {self.address.url}{warning}"

    @property
    def has_browser(self) -> bool:
        return bool(self.get_clients())

    @property
    def is_stopped(self) -> bool:
        return self._stopped.is_set()

    def wait(self) -> bool:
        """Pause until the next look at the controls. False once the server has stopped."""
        return not self._stopped.wait(_TICK if self.has_browser else _IDLE_TICK)

    def request_share_url(self, verbose: bool = True) -> None:
        """Any page could ask for this, and it would publish the view through viser's relay."""

    def stop(self) -> None:
        self._stopped.set()
        self._heart.join()
        with contextlib.redirect_stdout(io.StringIO()):
            super().stop()

    def _beat(self) -> None:
        while not self._stopped.wait(HEARTBEAT_PERIOD):
            for client in self.get_clients().values():
                client.local_storage.set_item(HEARTBEAT_KEY, str(time.monotonic()))

    async def _check_origin(self, client: Any) -> None:
        """A browser lets any site open a WebSocket to this host. This runs before data flows."""
        link: Any = self._websock_server._live_connections[client.client_id]
        host, origin = (", ".join(link.request.headers.get_all(n)) for n in ("Host", "Origin"))
        if not is_own_page(host, origin, self.address.is_private):
            await link.close(_POLICY_VIOLATION, "only the view's own page may connect")


def is_own_page(host: str, origin: str, is_private: bool) -> bool:
    """By a request's Host and Origin, for a server on loopback or not. Only browsers send both."""
    try:
        if origin and urlsplit(origin).netloc != host:
            return False
        # A site can point a name of its own at 127.0.0.1, and so be its own origin.
        name = urlsplit(f"//{host}").hostname or ""
        return not is_private or name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False


def to_index(value: float, last: int) -> int:
    """A control's value as an index from 0 to `last`, whatever a browser has sent."""
    return int(np.clip(np.nan_to_num(value), 0, last))
