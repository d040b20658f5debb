"""The tracker's parameters."""

import dataclasses

from fmcw_lidar_ros.inputs.settings import check_settings, setting


@dataclasses.dataclass(frozen=True)
class TrackingSettings:
    doppler_field: str = setting("", "Field of the radial velocity; empty to find it by its name")
    time_field: str = setting("", "Field of each point's time; empty to find it by its name")
    doppler_sign: str = setting(
        "receding",
        "Which points have a positive radial velocity",
        choices=("receding", "approaching"),
    )
    ego_motion_removed: bool = setting(False, "Still points read zero even while the sensor moves")
    imu_rpy_deg: tuple[float, float, float] = setting(
        (0.0, 0.0, 0.0), "Roll, pitch and yaw of the IMU in the mount's parent frame", -360.0, 360.0
    )
    odom_frame: str = setting("odom", "Frame of the path and the objects")
    publish_tf: bool = setting(False, "Publish the transform from odom_frame to the robot")

    def __post_init__(self) -> None:
        check_settings(self, "tracking.")
