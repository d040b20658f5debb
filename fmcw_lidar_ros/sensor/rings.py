"""Sort a scan's beams into rings and columns, in whichever order the scanner fires them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_Indices = NDArray[np.intp]


class Rings(NamedTuple):
    """Where each beam of a scan lies in its grid."""

    of_beam: _Indices
    """(beams,): the ring of each beam."""
    image: _Indices
    """(rings, columns): the beam in each cell of an organized cloud."""


def find_rings(azimuth: NDArray[Any], elevation: NDArray[Any], count: int) -> Rings:
    """Sort beams by their (beams,) angles into `count` rings, numbered as they first fire."""
    image = _from_lowest(azimuth, elevation, count)
    image = image[np.argsort(image.min(axis=1))]
    of_beam = np.empty(image.size, np.intp)
    of_beam[image] = np.arange(count)[:, np.newaxis]
    return Rings(of_beam, image)


def nearest_rings(
    planned: Rings, planned_elevation: NDArray[Any], azimuth: NDArray[Any], elevation: NDArray[Any]
) -> Rings:
    """Put each beam into the planned ring that is nearest to its measured elevation.

    The angles are (beams,) radians. Rings may then differ in size, so the image is filled by rank.
    """
    levels = planned_elevation[planned.image].mean(axis=1)
    upward = np.argsort(levels, kind="stable")
    borders = (levels[upward][1:] + levels[upward][:-1]) / 2
    image = np.empty_like(planned.image)
    image[upward] = _from_lowest(azimuth, elevation, len(levels))
    return Rings(upward[np.searchsorted(borders, elevation)], image)


def _from_lowest(azimuth: NDArray[Any], elevation: NDArray[Any], count: int) -> _Indices:
    """The image, with its lowest ring first."""
    columns = elevation.reshape(-1, count)
    # Ranks within a column hold even where the rings bend, but only if columns fire in turn.
    if count == 1 or np.median(np.ptp(columns, axis=1)) >= np.ptp(columns.mean(axis=1)) / 2:
        return np.argsort(columns, axis=1, kind="stable").T + np.arange(0, elevation.size, count)
    rows = np.argsort(elevation, kind="stable").reshape(count, -1)
    return np.take_along_axis(rows, np.argsort(azimuth[rows], axis=1, kind="stable"), axis=1)
