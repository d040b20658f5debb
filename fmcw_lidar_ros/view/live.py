"""`viewer_node`: the page for running nodes, in a process of its own."""

import time
from typing import TYPE_CHECKING

from fmcw_lidar_ros.formats.scan_packet import RawBeam, ScanPacket
from fmcw_lidar_ros.perception.health import Report
from fmcw_lidar_ros.view.address import find_address
from fmcw_lidar_ros.view.notices import keep_warnings
from fmcw_lidar_ros.view.process import lower_priority

if TYPE_CHECKING:
    from fmcw_lidar_ros.ros.nodes.viewer import ViewerNode
    from fmcw_lidar_ros.view.page import Page

# A cloud is stale once it is this many seconds older than two periods of the scan.
_STALE = 2.0


def follow(node: "ViewerNode", page: "Page") -> None:
    """Show the node's latest scan and reports until the page stops."""
    while page.server.wait():
        node.wanted = page.scope.beam if page.server.has_browser else None
        if node.wanted is not None:
            page.show_health([*_show_latest(node, page), *node.reports()])


def _show_latest(node: "ViewerNode", page: "Page") -> list[Report]:
    if node.latest is None:
        return []
    packet, arrived = node.latest
    age = time.monotonic() - arrived
    is_stale = age > _STALE + 2 / packet.scan.description.scan.rate
    page.show(packet, lambda beam: _samples(packet, beam), is_stale)
    return [Report("cloud", "error", f"is {age:.0f} s old, and so grey")] * is_stale


def _samples(packet: ScanPacket, beam: int) -> RawBeam | None:
    return packet.raw if packet.raw and packet.raw.number == beam else None


def main() -> None:
    lower_priority()
    from fmcw_lidar_ros.ros.nodes.viewer import ViewerNode
    from fmcw_lidar_ros.ros.runner import run, start_thread

    def make() -> ViewerNode:
        keep_warnings()
        node = ViewerNode()
        address = find_address(node.address)
        from fmcw_lidar_ros.view.page import Page

        page = Page(address, f"Live from {node.get_namespace()}")
        start_thread(lambda: follow(node, page))
        print(page.server.greeting, flush=True)
        return node

    run(make)


if __name__ == "__main__":
    main()
