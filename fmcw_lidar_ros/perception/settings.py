"""The parameters of what is made from a scan."""

import dataclasses
import operator

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import check_settings, setting
from fmcw_lidar_ros.sensor.mount import Mount

AUTOMATIC = 1e6
"""An edge of the band that is this far from the sensor follows the floor."""


@dataclasses.dataclass(frozen=True)
class CloudSettings:
    organized: bool = setting(False, "Rings by columns, with NaN where there is no return")
    deskew: bool = setting(False, "Undo the sensor's travel during the scan, by its own velocity")

    def __post_init__(self) -> None:
        check_settings(self, "cloud.")


@dataclasses.dataclass(frozen=True)
class LaserScanSettings:
    min_height: float = setting(
        -AUTOMATIC,
        "Bottom of the band, m above the sensor; -1e6 for just above the floor",
        -AUTOMATIC,
        AUTOMATIC,
    )
    max_height: float = setting(
        AUTOMATIC,
        "Top of the band, m above the sensor; 1e6 for above the robot",
        -AUTOMATIC,
        AUTOMATIC,
    )
    max_unknown: float = setting(
        0.25, "Withhold a scan with more of any 45 degrees unknown; 1 never does", 0.0, 1.0
    )
    min_valid_share: float = setting(
        0.01,
        "Withhold a scan in which fewer beams give an echo; 0 takes darkness for open sky",
        0.0,
        1.0,
    )

    def __post_init__(self) -> None:
        check_settings(self, "laser_scan.")
        if self.min_height >= self.max_height:
            raise InputError(
                f"laser_scan.min_height {self.min_height:g} is not below "
                f"laser_scan.max_height {self.max_height:g}"
            )


@dataclasses.dataclass(frozen=True)
class BodySettings:
    """The robot, as a box in the frame that `mount` is given in."""

    min_corner: tuple[float, float, float] = setting(
        (0.0, 0.0, 0.0),
        "Least x, y and z of the robot's own body, which gives no points, m",
        -1e4,
        1e4,
    )
    max_corner: tuple[float, float, float] = setting(
        (0.0, 0.0, 0.0),
        "Greatest x, y and z of that box, in the mount's parent frame, m",
        -1e4,
        1e4,
    )

    def __post_init__(self) -> None:
        check_settings(self, "body.")
        if self.is_set and any(map(operator.ge, self.min_corner, self.max_corner)):
            raise InputError(
                f"body.min_corner {list(self.min_corner)} is not below "
                f"body.max_corner {list(self.max_corner)} in each of x, y and z"
            )

    @property
    def is_set(self) -> bool:
        return any(self.min_corner + self.max_corner)


@dataclasses.dataclass(frozen=True)
class OutputSettings:
    moving_speed: float = setting(
        0.25, "Least radial speed of its own that makes a point moving, m/s", 0.0, 1e4
    )
    cloud: CloudSettings = dataclasses.field(default_factory=CloudSettings)
    laser_scan: LaserScanSettings = dataclasses.field(default_factory=LaserScanSettings)
    body: BodySettings = dataclasses.field(default_factory=BodySettings)
    mount: Mount = dataclasses.field(default_factory=Mount)

    def __post_init__(self) -> None:
        check_settings(self)
