"""The panel for the chosen beam. Its own thread draws it, because samples may be slow to read."""

import time
from collections.abc import Callable

import numpy as np
import viser
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.formats.scan_packet import RawBeam, ScanPacket
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.plots.beam_signal import read_signal
from fmcw_lidar_ros.sensor.packed import unpack
from fmcw_lidar_ros.view import text
from fmcw_lidar_ros.view.scope import Scope
from fmcw_lidar_ros.view.server import Control, Server, to_index

_REFRESH_INTERVAL = 0.4  # Seconds. Figures that change faster cannot be read.

FindBeam = Callable[[int], RawBeam | None]
"""Gives the samples of a beam of one scan, or None if they are not at hand. It may take long."""


class ScopePanel:
    def __init__(self, server: Server) -> None:
        self._server, gui = server, server.gui
        self._latest: tuple[ScanPacket, FindBeam] | None = None
        self.panel: viser.PanelHandle = gui.add_panel()
        with self.panel.add_tab("Scope"):
            self._beam: Control = gui.add_number(
                "Beam", 0, min=0, step=1, hint="Or click in the cloud"
            )
            self._echoes = gui.add_html("")
            self._picture = gui.add_image(
                np.zeros((1, 1, 3), np.uint8), format="jpeg", jpeg_quality=90, visible=False
            )

    @property
    def beam(self) -> int:
        """The chosen beam's index in the latest scan."""
        return self._beam_in(self._latest[0]) if self._latest else 0

    @beam.setter
    def beam(self, index: int) -> None:
        self._beam.value = index

    def choose_unless_set(self, index: int) -> None:
        self._beam.value = self._beam.value or index

    def show(self, packet: ScanPacket, find_beam: FindBeam) -> None:
        """Hand over a new scan. This returns at once."""
        self._beam.max = len(packet.scan.received) - 1
        self._latest = packet, find_beam

    def run(self) -> None:
        """Draw until the server stops: a newly chosen beam at once, a new scan when it is due."""
        scope, drawn, drawn_beam, due = Scope(), None, -1, 0.0
        while self._server.wait():
            if not (latest := self._latest):
                continue
            beam = self._beam_in(latest[0])
            if beam == drawn_beam and (latest is drawn or time.monotonic() < due):
                continue
            drawn, drawn_beam = latest, beam
            picture, remarks = _draw(scope, *latest, beam)
            if self._server.is_stopped:
                return
            with self._server.atomic():  # The words and the picture are always of one beam.
                if picture is not None:
                    self._picture.image = picture
                    due = time.monotonic() + _REFRESH_INTERVAL
                self._picture.visible = picture is not None
                lines = *text.beam_lines(latest[0], beam), *map(text.plain, remarks)
                self._echoes.content = text.block("echoes", lines)

    def _beam_in(self, packet: ScanPacket) -> int:
        return to_index(self._beam.value, len(packet.scan.received) - 1)


def _draw(
    scope: Scope, packet: ScanPacket, find_beam: FindBeam, beam: int
) -> tuple[NDArray[np.uint8] | None, list[str]]:
    """The picture, if the beam's samples can be had, and remarks on them."""
    sensor, packed = packet.scan.description.sensor, packet.scan.description.background
    if not packet.scan.received[beam]:
        return None, []
    try:
        if not (raw := find_beam(beam)):
            return None, ["Its samples come with the next scan"]
        background = Background.from_arrays(sensor, unpack(packed)) if packed else None
        signal = read_signal(sensor, raw.samples, raw.reference, background)
    except (InputError, OSError) as error:
        return None, [f"Its samples cannot be shown: {error}"]
    remarks = [f"In this beam {signal.fault}"] if signal.fault else []
    if packed:
        remarks.append("The background is taken out")
    return scope.draw(packet.scan, beam, signal), remarks
