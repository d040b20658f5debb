"""The parameters of what is made from a scan."""

import dataclasses

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import check_settings, setting


@dataclasses.dataclass(frozen=True)
class CloudSettings:
    organized: bool = setting(False, "Rings by columns, with NaN where there is no return")
    deskew: bool = setting(False, "Undo the sensor's travel during the scan, by its own velocity")

    def __post_init__(self) -> None:
        check_settings(self, "cloud.")


@dataclasses.dataclass(frozen=True)
class LaserScanSettings:
    min_height: float = setting(-0.25, "Bottom of the band, m above the sensor", -1e4, 1e4)
    max_height: float = setting(1.0, "Top of the band, m above the sensor", -1e4, 1e4)

    def __post_init__(self) -> None:
        check_settings(self, "laser_scan.")
        if self.min_height >= self.max_height:
            raise InputError(
                f"laser_scan.min_height {self.min_height:g} is not below "
                f"laser_scan.max_height {self.max_height:g}"
            )


@dataclasses.dataclass(frozen=True)
class OutputSettings:
    moving_speed: float = setting(
        0.25, "Least radial speed of its own that makes a point moving, m/s", 0.0, 1e4
    )
    cloud: CloudSettings = dataclasses.field(default_factory=CloudSettings)
    laser_scan: LaserScanSettings = dataclasses.field(default_factory=LaserScanSettings)

    def __post_init__(self) -> None:
        check_settings(self)
