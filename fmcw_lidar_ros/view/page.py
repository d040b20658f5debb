"""The page's panels. Browsers only change its controls; one thread reads them and draws."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import viser

from fmcw_lidar_ros.formats.scan_packet import ScanPacket
from fmcw_lidar_ros.perception.health import Report
from fmcw_lidar_ros.view import text
from fmcw_lidar_ros.view.address import Address
from fmcw_lidar_ros.view.colours import QUANTITIES, UNKNOWN, Scale
from fmcw_lidar_ros.view.notices import kept_warnings
from fmcw_lidar_ros.view.picking import beam_ahead, clicked_beam
from fmcw_lidar_ros.view.points import Points, measures_velocity, to_points
from fmcw_lidar_ros.view.scope_panel import FindBeam, ScopePanel
from fmcw_lidar_ros.view.server import Control, Server
from fmcw_lidar_ros.view.stage import CAMERAS, Stage, field_of_view
from fmcw_lidar_ros.view.tracks import TrackLines, Tracks

_PANEL_WIDTH, _SCOPE_WIDTH = 300, 400  # Pixels.
# Width over height. If two columns of panels leave the cloud less, they are stacked into one.
_NARROWEST_CLOUD = 0.7


class Page:
    """A context manager that serves the page at `address`, under the heading `source`.

    All browsers see the same page, each with a camera of its own.
    """

    def __init__(self, address: Address, source: str) -> None:
        self.server = server = Server(address)
        self._stage, gui = Stage(server), server.gui
        self._scales = {name: Scale(quantity) for name, quantity in QUANTITIES.items()}
        self._are_scales_fixed = self._is_stacked = False
        self._shown: tuple[ScanPacket, Points] | None = None
        self._track_lines, self._tracks = TrackLines(), Tracks()
        self._drawn: tuple[Any, ...] = ()
        gui.set_panel_label("FMCW lidar")
        gui.add_html(text.block("source", [text.plain(source)]))
        self.time_controls = gui.add_folder(None, visible=False)
        self._health = gui.add_html("")
        gui.add_divider()
        self._colour: Control = gui.add_dropdown("Colour", list(QUANTITIES))
        self._legend = gui.add_html("")
        gui.add_button("Fit the colours to this scan", color="gray").on_click(self._on_fit)
        self._size = gui.add_slider("Point size", 0.2, 4.0, 0.1, 1.0)
        gui.add_button_group("Look from", CAMERAS).on_click(self._on_camera)
        gui.add_divider()
        self._summary = gui.add_html(text.block("summary", ["Waiting for the first scan"]))
        gui.add_divider()
        self._key = gui.add_html("")
        self.scope = ScopePanel(server)
        gui.main_panel.dock_left()
        self._arrange(is_stacked=False)
        server.scene.on_click()(self._on_click)
        server.on_client_connect(self._on_connect)
        threading.Thread(target=self.scope.run, daemon=True).start()

    def __enter__(self) -> "Page":
        return self

    def __exit__(self, *_: object) -> None:
        self.server.stop()

    def show(self, packet: ScanPacket, find_beam: FindBeam, is_stale: bool = False) -> None:
        """Draw what has changed, in the scan or in the controls. A stale scan is grey."""
        if self._shown is None or self._shown[0] is not packet:
            self._take(packet, find_beam)
        assert self._shown
        limits = [scale.limits for scale in self._scales.values()]
        choices = self._colour.value, self._size.value, self.scope.beam, limits, is_stale
        if choices != self._drawn:
            self._drawn = choices
            self._draw(*self._shown, is_stale)

    def show_health(self, reports: Sequence[Report]) -> None:
        """List these reports, and below them the command's warnings."""
        said = {report.message for report in reports}
        others = (report for report in kept_warnings() if report.message not in said)
        self._health.content = text.health([*reports, *others])

    def fix_scales(self, scans: Sequence[Points]) -> None:
        """Fit each colour scale to the points of these scans, and leave it so."""
        for name, scale in self._scales.items():
            scale.fit(np.concatenate([points.values[name] for points in scans]))
        self._are_scales_fixed = True

    def _take(self, packet: ScanPacket, find_beam: FindBeam) -> None:
        before = self._shown
        points = to_points(packet, before[1].ego if before else None)
        self._tracks = self._track_lines.add(packet.scan) if points.ego else Tracks()
        if not self._are_scales_fixed and points.shows_scene and packet.scan.received.all():
            self.fix_scales([points])
        for name, scale in self._scales.items():
            if scale.limits is None:
                scale.fit(points.values[name])
        if before is None:  # Suit the controls to the first scan, unless the user has set them.
            self.scope.choose_unless_set(beam_ahead(packet.scan))
            if self._colour.value == "velocity" and not measures_velocity(packet):
                self._colour.value = "range"
        self.scope.show(packet, find_beam)
        self._shown, self._drawn = (packet, points), ()

    def _draw(self, packet: ScanPacket, points: Points, is_stale: bool) -> None:
        name = self._colour.value if self._colour.value in QUANTITIES else next(iter(QUANTITIES))
        scale, values = self._scales[name], points.values[name]
        colours = scale.paint(values)
        if is_stale:
            colours[:] = UNKNOWN
        with self.server.atomic():
            self._stage.draw(packet.scan, points, colours, self._size.value)
            self._stage.draw_tracks(Tracks() if is_stale else self._tracks)
            self._stage.mark(packet.scan, points, self.scope.beam)
            self._legend.content = text.legend(scale, values)
            self._summary.content = text.summary(packet, points.ego)
            self._key.content = text.key(self._stage.ring_step, points.ego is not None)

    def _arrange(self, is_stacked: bool) -> None:
        main, scope = self.server.gui.main_panel, self.scope.panel
        self._is_stacked = is_stacked
        if is_stacked:
            scope.dock_below(main)
        else:
            scope.dock_right()
        scope.set_width(_PANEL_WIDTH if is_stacked else _SCOPE_WIDTH)
        main.set_width(_PANEL_WIDTH)

    async def _on_connect(self, client: viser.ClientHandle) -> None:
        async def suit_window(camera: viser.CameraHandle) -> None:
            if not camera.image_width or not camera.image_height:
                return
            camera.fov = field_of_view(camera.aspect)
            if camera.aspect < _NARROWEST_CLOUD and not self._is_stacked:
                self._arrange(is_stacked=True)

        if self._is_stacked and len(self.server.get_clients()) == 1:  # The narrow one has gone.
            self._arrange(is_stacked=False)
        client.camera.on_update(suit_window)

    def _on_click(self, event: viser.SceneClickEvent) -> None:
        if self._shown:
            packet, points = self._shown
            dots = self._stage.dot_diameters(packet.scan, points, self._size.value)
            ray = np.array(event.ray_origin), np.array(event.ray_direction)
            self.scope.beam = clicked_beam(packet.scan, points, dots, *ray)

    def _on_fit(self, _: object) -> None:
        if self._shown:
            self.fix_scales([self._shown[1]])

    def _on_camera(self, event: Any) -> None:
        self._stage.look(event.target.value, [event.client.camera])
