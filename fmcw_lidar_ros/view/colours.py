"""A colour for each point, on scales that hold still from scan to scan."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sweeps import Floats

NIGHT, INK, FAINT = "#0b0f1a", "#e8ecf4", "#39425a"
ARROW, BOX = "#78ff8c", INK
ECHO_COLOURS = "#ff2d55", "#ffa928", "#ff6bf0", "#ffffff"
UNKNOWN = (105, 105, 105)

_SIGNED = LinearSegmentedColormap.from_list(
    "", ["#ff7b28", "#e5dc4a", "#2fc7ad", "#b4bdd0", "#6ba3ff", "#9168ff", "#e05cff"]
)
_RISING = LinearSegmentedColormap.from_list("", colormaps["turbo"](np.linspace(0.1, 0.92, 32)))
_OUTLIERS = 0.5  # Percent at each end. A few ghosts must not stretch a scale.
_LEGEND_STOPS = 25  # A browser blends between them.


class Quantity(NamedTuple):
    meaning: str
    unit: str
    least_span: float
    """Of its scale, which noise alone must not fill."""
    is_signed: bool = False
    exponent: float = 1.0
    """Below 1, the low end gets more of the colours."""


_LEAST_SPEED_SPAN = 4.0  # m/s. A scale that was set while all stood still then suits a walker.
QUANTITIES = {
    "velocity": Quantity(
        "Speed along the beam, relative to the sensor", "m/s", _LEAST_SPEED_SPAN, is_signed=True
    ),
    "own speed": Quantity(
        "Speed along the beam with the sensor's motion taken out, so still things read 0",
        "m/s",
        _LEAST_SPEED_SPAN,
        is_signed=True,
    ),
    "range": Quantity("Distance from the sensor", "m", 0.01, exponent=0.5),  # Most points are near.
    "SNR": Quantity("The echo's power over that of the noise, in one sample", "dB", 5.0),
}


class Scale:
    """Maps one quantity to colours. Only `fit` changes it."""

    def __init__(self, quantity: Quantity) -> None:
        self.quantity = quantity
        self.limits: tuple[float, float] | None = None
        """The values at its two ends, once it has been fitted."""
        self._map: Colormap = _SIGNED if quantity.is_signed else _RISING

    def fit(self, values: Floats) -> None:
        """Take round limits that span these values, if any of them is known."""
        known = values[np.isfinite(values)]
        if not len(known):
            return
        low, high = np.percentile(known, [_OUTLIERS, 100 - _OUTLIERS])
        if self.quantity.is_signed:
            high = max(-low, high, self.quantity.least_span / 2)
            low = -high
        high = max(high, low + self.quantity.least_span)
        step = round_up((high - low) / 10)
        self.limits = math.floor(low / step) * step, math.ceil(high / step) * step

    def paint(self, values: Floats) -> NDArray[np.uint8]:
        """(points, 3) colours for (points,) values. One that is not known is grey."""
        known = np.isfinite(values)
        colours = np.full((len(values), 3), UNKNOWN, np.uint8)
        if self.limits:
            colours[known] = self._colours(np.interp(values[known], self.limits, (0.0, 1.0)))
        return colours

    def stops(self) -> list[str]:
        """The colours at even steps between the limits."""
        colours = self._colours(np.linspace(0.0, 1.0, _LEGEND_STOPS))
        return [to_hex(colour / 255) for colour in colours]

    def _colours(self, share: Floats) -> NDArray[np.uint8]:
        return np.asarray(self._map(share**self.quantity.exponent, bytes=True)[:, :3])


def round_up(size: float) -> float:
    """The next of 1, 2, 5, 10, 20 and so on."""
    decade = 10.0 ** math.floor(math.log10(size))
    return next(factor * decade for factor in (1, 2, 5, 10, 20) if factor * decade >= size)
