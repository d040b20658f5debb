"""What went wrong between a device and the driver."""

import dataclasses


@dataclasses.dataclass
class LinkCounters:
    """Totals since the driver started, and the latest messages, for its diagnostics."""

    lost_beams: int = 0
    late_packets: int = 0
    bad_packets: int = 0
    foreign_packets: int = 0
    """Those of a second device on the port."""
    restarts: int = 0
    last_fault: str = ""
    last_conflict: str = ""

    def fault(self, reason: object) -> None:
        """Count a bad packet, and keep the `reason`."""
        self.bad_packets += 1
        self.last_fault = str(reason)
