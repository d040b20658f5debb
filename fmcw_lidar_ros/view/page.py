"""The page's panels. Browsers only change its controls; one thread reads them and draws."""

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import viser

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.formats.scan_packet import RawBeam, Shot
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.health import Report
from fmcw_lidar_ros.plots.beam_signal import read_signal
from fmcw_lidar_ros.sensor.packed import unpack
from fmcw_lidar_ros.view import text
from fmcw_lidar_ros.view.address import Address
from fmcw_lidar_ros.view.colours import QUANTITIES, UNKNOWN, Scale
from fmcw_lidar_ros.view.points import (
    Points,
    beam_ahead,
    clicked_beam,
    measures_velocity,
    to_points,
)
from fmcw_lidar_ros.view.scope import Scope
from fmcw_lidar_ros.view.server import Server
from fmcw_lidar_ros.view.stage import CAMERAS, Stage
from fmcw_lidar_ros.view.tracks import Follower, Tracks

_TICK = 0.02  # Seconds between two looks at the controls.
_IDLE_TICK = 0.1  # While no browser looks.
_SCOPE_INTERVAL = 0.4  # Figures that change faster cannot be read.
_PANEL_WIDTH, _SCOPE_WIDTH = 300, 400

Control = Any  # mypy does not see that a handle's value can be set.
FindBeam = Callable[[int], RawBeam | None]


class Page:
    """A context manager. All browsers see the same page, each with a camera of its own."""

    def __init__(self, address: Address, source: str) -> None:
        self.server = server = Server(address)
        self._stage, gui = Stage(server), server.gui
        self._scales = {name: Scale(quantity) for name, quantity in QUANTITIES.items()}
        self._shown: tuple[Shot, Points] | None = None
        self._follower, self._tracks = Follower(), Tracks()
        self._drawn: tuple[Any, ...] = ()
        self._scoped: tuple[Shot, FindBeam] | None = None
        self._closed = threading.Event()
        gui.set_panel_label("FMCW lidar")
        gui.main_panel.dock_left()
        gui.main_panel.set_width(_PANEL_WIDTH)
        gui.add_html(text.block("source", [text.plain(source)]))
        self.time_controls = gui.add_folder(None, visible=False)
        self._colour: Control = gui.add_dropdown("Colour", list(QUANTITIES))
        self._legend = gui.add_html("")
        self._size = gui.add_slider("Point size", 0.2, 4.0, 0.1, 1.0)
        gui.add_button_group("Look from", CAMERAS).on_click(self._on_camera)
        gui.add_divider()
        self._summary = gui.add_html(text.block("summary", ["Waiting for the first scan"]))
        self._health = gui.add_html("")
        gui.add_divider()
        self._key = gui.add_html("")
        panel = gui.add_panel()
        with panel.add_tab("Scope"):
            self._beam: Control = gui.add_number(
                "Beam", 0, min=0, step=1, hint="Or click in the cloud"
            )
            self._picture = gui.add_image(
                np.zeros((1, 1, 3), np.uint8), format="jpeg", jpeg_quality=90
            )
            self._picture.visible = False
            self._echoes = gui.add_html("")
        panel.dock_right()
        panel.set_width(_SCOPE_WIDTH)
        server.scene.on_click()(self._on_click)
        threading.Thread(target=self._run_scope, daemon=True).start()

    def __enter__(self) -> "Page":
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self.server.stop()

    @property
    def greeting(self) -> str:
        address = self.server.address
        warning = "; anyone who can reach this host can see it" * (not address.is_private)
        return f"the view is at {address.url}{warning}"

    @property
    def is_open(self) -> bool:
        return bool(self.server.get_clients())

    @property
    def beam(self) -> int:
        last = len(self._shown[0].scan.received) - 1 if self._shown else 0
        return whole_number(self._beam.value, last)

    def wait(self) -> bool:
        """Pause until the next look at the controls. False once the page has been shut down."""
        return not self._closed.wait(_TICK if self.is_open else _IDLE_TICK)

    def show(self, shot: Shot, find_beam: FindBeam, is_stale: bool = False) -> None:
        """Draw what has changed. `find_beam` gives this scan's samples, and may take long."""
        before = self._shown
        if before is None or before[0] is not shot:
            self._shown = shot, to_points(shot, before[1].ego if before else None)
            self._tracks = self._follower.add(shot.scan) if self._shown[1].ego else Tracks()
            if before is None:
                self._begin(shot)
            self._beam.max = len(shot.scan.received) - 1
            self._scoped, self._drawn = (shot, find_beam), ()
        assert self._shown
        choices = self._colour.value, self._size.value, self.beam, is_stale
        if choices != self._drawn:
            self._drawn = choices
            self._draw(*self._shown, is_stale)

    def show_health(self, reports: Sequence[Report]) -> None:
        self._health.content = text.health(reports)

    def _begin(self, shot: Shot) -> None:
        """Suit the controls to the first scan, unless the user has set them."""
        self._beam.value = self._beam.value or beam_ahead(shot.scan)
        if self._colour.value == "velocity" and not measures_velocity(shot):
            self._colour.value = "range"

    def _draw(self, shot: Shot, points: Points, is_stale: bool) -> None:
        name = self._colour.value if self._colour.value in QUANTITIES else next(iter(QUANTITIES))
        scale, values = self._scales[name], points.values[name]
        colours = scale.paint(values)
        if is_stale:  # An old cloud must not pass for the present.
            colours[:] = UNKNOWN
        with self.server.atomic():
            self._stage.draw(shot.scan, points, colours, self._size.value)
            self._stage.draw_tracks(Tracks() if is_stale else self._tracks)
            self._stage.mark(shot.scan, points, self.beam)
            self._legend.content = text.legend(scale, not np.isfinite(values).all())
            self._summary.content = text.summary(shot, points.ego)
            self._key.content = text.key(self._stage.ring_step, points.ego is not None)

    def _run_scope(self) -> None:
        scope, drawn, chosen, due = Scope(), None, -1, 0.0
        while self.wait():
            scoped, beam = self._scoped, self.beam
            is_due = beam != chosen or (scoped is not drawn and time.monotonic() >= due)
            if scoped and is_due and beam < len(scoped[0].scan.received):
                drawn, chosen = scoped, beam
                has_picture = self._draw_scope(scope, *scoped, beam)
                due = time.monotonic() + _SCOPE_INTERVAL if has_picture else 0.0

    def _draw_scope(self, scope: Scope, shot: Shot, find_beam: FindBeam, beam: int) -> bool:
        """The words and the picture are always of one beam of one scan. False without samples."""
        lines, picture = text.beam_lines(shot, beam), None
        try:
            if shot.scan.received[beam] and (raw := find_beam(beam)):
                sensor, packed = shot.scan.description.sensor, shot.scan.description.background
                background = Background.from_arrays(sensor, unpack(packed)) if packed else None
                signal = read_signal(sensor, raw.samples, raw.reference, background)
                picture = scope.draw(shot.scan, beam, signal)
                lines += [f"In this beam {text.plain(signal.fault)}"] * bool(signal.fault)
                lines += ["The background is taken out"] * bool(packed)
            elif shot.scan.received[beam]:
                lines.append("Its samples come with the next scan")
        except (InputError, OSError) as error:
            lines.append(f"Its samples cannot be shown: {text.plain(str(error))}")
        if not self._closed.is_set():
            if picture is not None:
                self._picture.image = picture
            self._picture.visible = picture is not None
            self._echoes.content = text.block("echoes", lines)
        return picture is not None

    def _on_click(self, event: viser.SceneClickEvent) -> None:
        if shown := self._shown:
            ray = event.ray_origin, event.ray_direction
            self._beam.value = clicked_beam(shown[0].scan, shown[1], *ray)

    def _on_camera(self, event: Any) -> None:
        self._stage.look(event.target.value, [event.client.camera])


def whole_number(value: float, last: int) -> int:
    """A control's value as an index. A browser may send what the control should not allow."""
    return int(np.clip(np.nan_to_num(value), 0, last))
