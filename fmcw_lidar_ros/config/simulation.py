"""The simulator that a config describes."""

import dataclasses

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.sensor.frame import Description
from fmcw_lidar_ros.sensor.slips import warn_of_slips
from fmcw_lidar_ros.simulation.scene_file import load_scene
from fmcw_lidar_ros.simulation.simulator import Simulator


def build_simulator(config: Config) -> Simulator:
    """The scene suggests a scan pattern and a mount; what the config sets comes first."""
    scene, mount = load_scene(config.simulator.scene), config.driver.mount
    description = config.amend(Description(config.sensor, scene.scan))
    warn_of_slips(description.sensor)
    if mount.parent_frame:
        scene = dataclasses.replace(scene, mount=mount.position)
    return Simulator(scene, description, config.simulator, mount.rpy_deg)
