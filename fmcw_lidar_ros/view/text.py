"""The page's words and figures, as HTML. All that comes from data is escaped here."""

import html
import math
from collections.abc import Iterable

import numpy as np

from fmcw_lidar_ros.formats.scan_packet import ScanPacket
from fmcw_lidar_ros.perception.ego_velocity import EgoVelocity
from fmcw_lidar_ros.perception.health import Report
from fmcw_lidar_ros.sensor.sweeps import Floats
from fmcw_lidar_ros.view.colours import ARROW, BOX, ECHO_COLOURS, Scale
from fmcw_lidar_ros.view.points import known_axes, measures_velocity

_LEVELS = {"ok": "#51cf66", "warn": "#fcc419", "error": "#ff6b6b"}
_MAX_LETTERS = 600
_OFF_SCALE_SHARE = 0.02  # Twice the share of outliers that a fitted scale leaves out.
_REASONS = {
    "empty": "nothing stands out from the noise",
    "unusable": "its samples or its reference are dead, stuck, clipped or not numbers",
    "ambiguous": "it holds a signal, but the samples do not say at what range",
    "skipped": "the estimator had no time to search it for a weak echo",
    "too_near": "its echo or tone is nearer than min_range, {min_range:g} m",
    "too_far": "its echo is farther than max_range, {max_range:g} m",
    "body": "it hits the robot's own body",
    "lost": "its samples never reached the estimator",
}


def block(name: str, lines: Iterable[str]) -> str:
    """Lines of HTML in the panel's style, as an element whose id is `name`."""
    style = "padding:0 .75em .5em;font-size:.8em;line-height:1.45;overflow-wrap:anywhere"
    inner = "".join(f"<div>{line}</div>" for line in lines)
    return f'<div id="{name}" style="{style};font-variant-numeric:tabular-nums">{inner}</div>'


def plain(text: str) -> str:
    """Any text as HTML, cut to a readable length. A path may hold bytes that are not UTF-8."""
    cut = text[:_MAX_LETTERS] + "\u2026" * (len(text) > _MAX_LETTERS)
    return html.escape(cut.encode(errors="replace").decode())


def legend(scale: Scale, values: Floats) -> str:
    """What the colours mean, for a scan whose points have these (points,) values."""
    lines, unit = [html.escape(scale.quantity.meaning)], scale.quantity.unit
    if scale.limits:
        low, high = scale.limits
        gradient = f"linear-gradient(90deg,{','.join(scale.stops())})"
        lines.append(f'<div style="height:.7em;background:{gradient}"></div>')
        lines.append(_spread(f"{low:g} {unit}", f"{(low + high) / 2:g}", f"{high:g} {unit}"))
        if scale.quantity.is_signed:
            lines.append(_spread("approaching", "", "receding"))
        if np.count_nonzero((values < low) | (values > high)) > _OFF_SCALE_SHARE * len(values):
            lines.append("Some points are past the ends of this scale")
    if not np.isfinite(values).all():
        lines.append("Grey: not known")
    return block("legend", lines)


def key(ring_step: float, has_arrow: bool) -> str:
    """What the lines in the scene mean. `ring_step` is in metres."""
    arrow = f'<b style="color:{ARROW}">Line</b>: the path, and the next second of it'
    boxes = f'<b style="color:{BOX}">Boxes</b>: moving objects, and their next second'
    return block(
        "key",
        [
            f"Circles are {ring_step:g} m apart",
            *[arrow, boxes] * has_arrow,
            f'<b style="color:{ECHO_COLOURS[0]}">Ray</b>: the beam in the scope; click to move it',
        ],
    )


def summary(packet: ScanPacket, ego: EgoVelocity | None) -> str:
    """How many beams gave a point, why the others did not, and the sensor's velocity."""
    scan = packet.scan
    blank = ~scan.in_any_echo(scan.echoes.valid)
    names, counts = np.unique(
        np.where(scan.received[blank], scan.returns.status[blank], "lost"), return_counts=True
    )
    rest = (f"{n:,} {name.replace('_', ' ')}" for name, n in zip(names, counts, strict=True))
    points = int(np.count_nonzero(scan.echoes.valid))
    return block(
        "summary",
        [
            f"<b>Scan {scan.number}</b>" + f" in {plain(packet.frame_id)}" * bool(packet.frame_id),
            f"{_count(points, 'point')} from {_count(len(blank), 'beam')}",
            *[f"No point: {', '.join(rest)}"] * bool(blank.any()),
            f"<b>Sensor's velocity</b> {_velocity(ego)}",
            *[f"<b>Learned from the beams:</b> {plain(scan.learned)}"] * bool(scan.learned),
        ],
    )


def health(reports: Iterable[Report]) -> str:
    return block(
        "health",
        (
            f'<b style="color:{_LEVELS[level]}">{level.upper()}</b> <b>{plain(name)}</b> '
            + plain(message)
            for name, level, message in reports
        ),
    )


def beam_lines(packet: ScanPacket, beam: int) -> list[str]:
    """Where a beam points, and its echoes or the reason that it has none."""
    scan = packet.scan
    azimuth, elevation = np.degrees([scan.azimuth[beam], scan.elevation[beam]])
    where = f"azimuth {azimuth:.1f}\u00b0, elevation {elevation:.1f}\u00b0"
    lines = [f"<b>Beam {beam}</b> of scan {scan.number}: {where}"]
    echoes = [echo for echo in (scan.returns, *scan.further) if echo.valid[beam]]
    for number, echo in enumerate(echoes):
        figures = [_measured(echo.range[beam], echo.range_std[beam], "m")]
        if measures_velocity(packet):
            figures.append(_measured(echo.velocity[beam], echo.velocity_std[beam], "m/s"))
        colour = ECHO_COLOURS[number % len(ECHO_COLOURS)]
        figures.append(f"{echo.snr_db[beam]:.1f} dB")
        lines.append(f'<b style="color:{colour}">Echo</b> {", ".join(figures)}')
    if not echoes:
        status = str(scan.returns.status[beam]) if scan.received[beam] else "lost"
        reason = _REASONS[status].format(**vars(packet.settings))
        lines.append(f"<b>No point</b> ({status.replace('_', ' ')}): {reason}")
    return lines


def _spread(*words: str) -> str:
    """Three, at the left, the middle and the right of a line."""
    placed = zip(words, ("left", "center", "right"), strict=True)
    cells = "".join(f'<span style="flex:1;text-align:{side}">{w}</span>' for w, side in placed)
    return f'<div style="display:flex">{cells}</div>'


def _measured(value: float, deviation: float, unit: str) -> str:
    if not 0 < deviation < math.inf:
        return f"{value:.3f} {unit}"
    digits = min(max(1 - math.floor(math.log10(deviation)), 0), 7)
    return f"{value:.{digits}f} \u00b1 {deviation:.{digits}f} {unit}"


def _velocity(ego: EgoVelocity | None) -> str:
    if ego is None:
        return "is not measured: every target is taken to be still"
    known = known_axes(ego)
    if not known.any():
        return "is unknown: too few points agree on one"
    parts = (
        f"{axis} {f'{round(speed, 2) + 0.0:.2f}' if is_known else 'unknown'}"
        for axis, speed, is_known in zip("xyz", ego.velocity, known, strict=True)
    )
    return f"in m/s<br>{', '.join(parts)}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
