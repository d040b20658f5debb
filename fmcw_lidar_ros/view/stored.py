"""The page for a capture or bag, with a slider for time. It needs no ROS."""

import contextlib
import functools
import math
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fmcw_lidar_ros.config.config import Config, load_config
from fmcw_lidar_ros.formats.captures.background import BackgroundFile
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.formats.scan_packet import ScanPacket
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.fixed_echo import find_fixed_echo
from fmcw_lidar_ros.perception.health import Counters, Report, find_trouble
from fmcw_lidar_ros.view import text
from fmcw_lidar_ros.view.address import find_address
from fmcw_lidar_ros.view.notices import keep_warnings
from fmcw_lidar_ros.view.page import Page
from fmcw_lidar_ros.view.points import to_points
from fmcw_lidar_ros.view.process import lower_priority
from fmcw_lidar_ros.view.server import Control, to_index
from fmcw_lidar_ros.view.timeline import Timeline

# A bench's beams may be microseconds apart. Played at their own pace, none would be seen.
_MOST_SCANS_A_SECOND = 100.0
_SETTLING_TIME = 0.5  # Seconds without a move, after which a drag is over.
_FILE_CHECK_INTERVAL = 1.0  # Seconds between two looks at whether the files have changed.
# The colours are fitted to scans from all over the capture: up to so many, or about so many beams.
_SCALE_SCANS, _SCALE_BEAMS = 200, 100_000


class TimeControls:
    """Plays a timeline from `start` seconds on, at `rate` times its pace, while a browser looks."""

    def __init__(self, page: Page, timeline: Timeline, start: float, rate: float) -> None:
        self._page, self._timeline, self._rate = page, timeline, rate
        self._now, self._ticked = start, time.monotonic()
        self._sought: float | None = None
        self._settles_at = math.inf
        self._shown: tuple[int, ScanPacket, list[Report]] | None = None
        self._has_fixed_scales = False
        self._changed: Path | None = None
        self._next_file_check = 0.0
        gui = page.server.gui
        with page.time_controls:
            self._slider: Control = gui.add_slider("Position", 0, 1, 1, 0)
            self._playing: Control = gui.add_checkbox("Play", True)
            self._clock = gui.add_html("")
        self._slider.on_update(self._on_slide)

    def run(self) -> None:
        while self._page.server.wait():
            then, self._ticked = self._ticked, time.monotonic()
            if self._page.server.has_browser:
                self._page.show_health([*self._step(self._ticked - then), *self._reading()])

    def _step(self, seconds: float) -> list[Report]:
        timeline, last = self._timeline, len(self._timeline.times) - 1
        if last < 0:
            return []
        if timeline.is_whole and not self._has_fixed_scales:
            self._fix_scales()
        sought, self._sought = self._sought, None
        if sought is not None:
            self._now = timeline.times[to_index(sought, last)]
        elif self._playing.value and self._shown:
            self._advance(seconds, last)
        index = min(timeline.at(self._now), last)
        if not self._shown or self._shown[0] != index:
            packet = timeline.packet(index)
            self._shown = index, packet, judge(packet)
        self._slider.max, self._page.time_controls.visible = max(last, 1), last > 0
        self._place_slider(index)
        span = f"{timeline.times[index]:.6g} s of {timeline.times[last]:.6g} s"
        self._clock.content = text.block("clock", [span, *_name_files(timeline.files(index))])
        self._page.show(self._shown[1], functools.partial(timeline.raw, index))
        return self._shown[2]

    def _fix_scales(self) -> None:
        timeline = self._timeline
        wanted = min(_SCALE_SCANS, 2 + _SCALE_BEAMS // len(timeline.packet(0).scan.received))
        indices = np.unique(np.linspace(0, len(timeline.times) - 1, wanted).round().astype(int))
        self._page.fix_scales([to_points(timeline.packet(index)) for index in indices])
        self._has_fixed_scales = True

    def _place_slider(self, index: int) -> None:
        if self._playing.value:
            self._slider.value = index
        elif time.monotonic() > self._settles_at:
            # A step of the play that was on its way has moved the knob from where the user put it.
            self._settles_at = math.inf
            with self._page.server.atomic():  # viser sends only a change.
                self._slider.value = int(not index)
                self._slider.value = index

    def _advance(self, seconds: float, last: int) -> None:
        end = self._timeline.times[last]
        period = end / max(last, 1)
        step = seconds * self._rate * min(1.0, period * _MOST_SCANS_A_SECOND)
        if self._timeline.is_whole:
            self._now = 0.0 if self._now >= end + period else self._now + step
        elif self._now < end:
            self._now = min(self._now + step, end)

    def _reading(self) -> list[Report]:
        timeline, reports = self._timeline, []
        if time.monotonic() > self._next_file_check:
            self._changed = timeline.changed_file()
            self._next_file_check = time.monotonic() + _FILE_CHECK_INTERVAL
        if self._changed:
            advice = "has changed since it was read; run the command again to see it as it is now"
            reports.append(Report(self._changed.name, "warn", advice))
        if timeline.fault:
            reports.append(Report("file", "error", f"ends here: {timeline.fault}"))
        elif not timeline.is_whole:
            hint = "" if timeline.times else "; a first start compiles for half a minute"
            reports.append(Report("file", "ok", f"{timeline.progress:.0%} is estimated{hint}"))
        if timeline.assumes_pattern:
            guess = "sets no scan pattern, so the directions are assumed"
            reports.append(Report("config", "warn", guess))
        return reports

    async def _on_slide(self, event: Any) -> None:
        """A coroutine, so that the moves of one drag keep their order."""
        if event.client_id is not None:
            self._playing.value, self._sought = False, self._slider.value
            self._settles_at = time.monotonic() + _SETTLING_TIME


def _name_files(files: list[Path]) -> list[str]:
    """A line of HTML, unless there are no files."""
    ends = dict.fromkeys(files[:1] + files[-1:])
    return [f"From {' to '.join(text.plain(file.name) for file in ends)}"] if files else []


def judge(packet: ScanPacket) -> list[Report]:
    """What the estimator node would say of this scan."""
    scan, counts = packet.scan, Counters()
    counts.add((scan.returns, *scan.further), scan.received)
    if counts.beams == 1:  # One beam says nothing of a sensor, and the scope explains it.
        return []
    reports = []
    echo = find_fixed_echo(scan.description.sensor, scan.returns, counts.beams, scan.directions)
    if trouble := find_trouble(counts, packet.settings.false_alarm_rate):
        reports.append(Report("scan", "error" if trouble.is_error else "warn", trouble.message))
    elif echo and not echo.may_be_target(scan.description.scan):
        reports.append(Report("scan", "warn", echo.advice))
    if not scan.received.all():
        reports.append(Report("scan", "warn", "some of its beams are not in the file"))
    return reports or [Report("scan", "ok", "shows no fault")]


def view_capture(
    paths: Sequence[Path],
    config: Config,
    namespace: str | None,
    address: str,
    start: float = 0.0,
    rate: float = 1.0,
) -> None:
    """Serve the page for the capture in `paths` at `address`, HOST:PORT, until Ctrl-C.

    `namespace` picks a sensor from a bag of several. `start` and `rate` are `TimeControls`'.
    """
    opener = functools.partial(open_capture, paths, config, namespace)
    timeline = Timeline(opener, config, BackgroundFile(config, namespace))
    source = str(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)

    def read() -> None:
        timeline.read()
        if timeline.fault:
            print(f"fmcw-lidar: warning: the view ends early: {timeline.fault}", file=sys.stderr)

    with Page(find_address(address), source) as page, contextlib.suppress(KeyboardInterrupt):
        controls = TimeControls(page, timeline, start, rate)
        threading.Thread(target=read, daemon=True).start()
        try:
            print(f"{page.server.greeting}; Ctrl-C stops", flush=True)
            controls.run()
        finally:
            timeline.end()


def main() -> None:
    """What `play --view` starts: BAG NAMESPACE ADDRESS START RATE."""
    lower_priority()
    keep_warnings()
    bag, namespace, address, start, rate = sys.argv[1:]
    try:
        view_capture([Path(bag)], load_config(), namespace, address, float(start), float(rate))
    except InputError as error:
        sys.exit(f"fmcw-lidar: warning: there is no view: {error}")


if __name__ == "__main__":
    main()
