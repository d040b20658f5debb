"""The simulator that a config describes."""

import dataclasses

import numpy as np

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
    if not mount.parent_frame:
        return Simulator(scene, description, config.simulator)
    scene = dataclasses.replace(scene, mount=mount.position)
    return Simulator(scene, description, config.simulator, np.radians(mount.rpy_deg).tolist())
