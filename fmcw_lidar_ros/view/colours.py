"""A colour for each point, on scales that hold still from scan to scan."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex
from numpy.typing import NDArray

from fmcw_lidar_ros.sensor.sweeps import Floats

NIGHT, INK, FAINT = "#0b0f1a", "#e8ecf4", "#39425a"
ARROW, ECHO_COLOURS = "#78ff8c", ("#ff2d55", "#ffa928", "#ff6bf0", "#ffffff")
BOX = "#e8ecf4"
UNKNOWN = (105, 105, 105)

_SIGNED = LinearSegmentedColormap.from_list(
    "", ["#ff7b28", "#e5dc4a", "#2fc7ad", "#b4bdd0", "#6ba3ff", "#9168ff", "#e05cff"]
)
_RISING = LinearSegmentedColormap.from_list("", colormaps["turbo"](np.linspace(0.1, 0.92, 32)))
_OUTLIERS = 0.5  # Percent at each end. A few ghosts must not stretch a scale.
_LEAST_USE = 0.3  # A scale narrows once the points span less of it than this.
_LEGEND_STOPS = 25  # A browser blends between them.


class Quantity(NamedTuple):
    unit: str
    least_span: float
    """Noise alone must not fill the scale."""
    is_signed: bool = False
    exponent: float = 1.0
    """Below 1, the low end gets more of the colours."""


QUANTITIES = {
    "velocity": Quantity("m/s", 1.0, is_signed=True),
    "own speed": Quantity("m/s", 1.0, is_signed=True),
    "range": Quantity("m", 0.01, exponent=0.5),  # Most points are near.
    "SNR": Quantity("dB", 5.0),
}


class Scale:
    def __init__(self, quantity: Quantity) -> None:
        self.quantity = quantity
        self.low = self.high = math.nan
        self._map: Colormap = _SIGNED if quantity.is_signed else _RISING

    def paint(self, values: Floats) -> NDArray[np.uint8]:
        """(points, 3) colours. A value that is not known is grey."""
        known = np.isfinite(values)
        colours = np.full((len(values), 3), UNKNOWN, np.uint8)
        if known.any():
            self._follow(values[known])
            share = (values[known] - self.low) / (self.high - self.low)
            colours[known] = self._colours(share)
        return colours

    def stops(self) -> list[str]:
        """The colours at even steps from `low` to `high`."""
        colours = self._colours(np.linspace(0.0, 1.0, _LEGEND_STOPS))
        return [to_hex(colour / 255) for colour in colours]

    def _colours(self, share: Floats) -> NDArray[np.uint8]:
        bent = share.clip(0.0, 1.0) ** self.quantity.exponent
        return np.asarray(self._map(bent, bytes=True)[:, :3])

    def _follow(self, values: Floats) -> None:
        low, high = np.percentile(values, [_OUTLIERS, 100 - _OUTLIERS])
        if self.quantity.is_signed:
            high = max(-low, high, self.quantity.least_span / 2)
            low = -high
        high = max(high, low + self.quantity.least_span)
        fits = self.low <= low and high <= self.high
        if not (fits and high - low > _LEAST_USE * (self.high - self.low)):
            step = round_up((high - low) / 10)
            self.low, self.high = math.floor(low / step) * step, math.ceil(high / step) * step


def round_up(size: float) -> float:
    """The next of 1, 2, 5, 10, 20 and so on."""
    decade = 10.0 ** math.floor(math.log10(size))
    return next(factor * decade for factor in (1, 2, 5, 10, 20) if factor * decade >= size)
