"""All that is worked out once for a sensor."""

from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.simd import Singles, aligned, padded
from fmcw_lidar_ros.estimation.iff.shortcut.correlation import Template, make_template
from fmcw_lidar_ros.estimation.iff.shortcut.dechirp import Laser, make_laser
from fmcw_lidar_ros.estimation.iff.shortcut.detection import Detector, make_detector
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry, geometry_of
from fmcw_lidar_ros.estimation.iff.shortcut.tracks import BINS, Tracks, make_tracks
from fmcw_lidar_ros.estimation.iff.shortcut.weights import Weights, make_weights
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace, make_workspace
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, kept_samples


class Plan(NamedTuple):
    geometry: Geometry
    kept: Singles
    """1 for each sample that blanking leaves."""
    faint_blocks: float
    """How many blocks blanking and the turning points may weaken."""
    template: Template
    laser: Laser
    weights: Weights
    tracks: Tracks
    detector: Detector


def make_plan(sensor: Sensor, settings: EstimatorSettings) -> Plan:
    geometry = geometry_of(sensor, settings)
    if not geometry.near < geometry.far:
        raise InputError(
            f"min_range {settings.min_range:g} and sensor.internal_path_length "
            f"{sensor.internal_path_length:g} leave no range within the sensor's reach"
        )
    kept = aligned(padded(geometry.samples), kept_samples(sensor, geometry.samples))
    blocks = kept[: geometry.samples // geometry.block * geometry.block].reshape(-1, geometry.block)
    faint = float(np.sum(~blocks.all(axis=1)) + max(3 * sensor.periods, 0.02 * len(blocks)))
    faint += geometry.samples % geometry.block > 0
    tracks = make_tracks(sensor, geometry)
    return Plan(
        geometry,
        kept,
        faint,
        make_template(sensor, geometry),
        make_laser(sensor, geometry),
        make_weights(sensor, geometry),
        tracks,
        make_detector(sensor, geometry, tracks, settings.false_alarm_rate),
    )


def workspace_for(plan: Plan) -> Workspace:
    delays = max(plan.template.delays, plan.tracks.delays)
    return make_workspace(plan.geometry.samples, delays, 2 * BINS * len(plan.tracks.windows))
