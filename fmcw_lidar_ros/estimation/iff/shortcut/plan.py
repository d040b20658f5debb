"""All that is worked out once for a sensor."""

from typing import NamedTuple

import numpy as np

from fmcw_lidar_ros.compiled.simd import LANES, aligned, padded
from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.iff.false_alarms import noise_share
from fmcw_lidar_ros.estimation.iff.shortcut.conditioning import Mask
from fmcw_lidar_ros.estimation.iff.shortcut.correlation import Template, make_template
from fmcw_lidar_ros.estimation.iff.shortcut.dechirp import LaserTables, make_laser
from fmcw_lidar_ros.estimation.iff.shortcut.geometry import Geometry, geometry_of
from fmcw_lidar_ros.estimation.iff.shortcut.projection import Waveforms, make_waveforms
from fmcw_lidar_ros.estimation.iff.shortcut.weights import Weights, make_weights
from fmcw_lidar_ros.estimation.iff.shortcut.workspace import Workspace, make_workspace
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.sensor import Sensor, kept_samples

_FALSE_ALARM_SHARE = 0.01  # Nearly all are left to weak echoes: strong ones pass any threshold.
_TURN_BLOCKS, _TURN_SHARE = 3, 0.02  # Blocks that the turns may weaken: in a period, or of all.


class Plan(NamedTuple):
    geometry: Geometry
    kept: Mask
    """The samples that blanking leaves."""
    faint_blocks: float
    """How many blocks blanking and the turning points may weaken."""
    template: Template
    laser: LaserTables
    weights: Weights
    waveforms: Waveforms
    gives_hints: bool
    """Weak beams are correlated too, since that shortens the general path's search."""
    threshold: float
    """The share of a beam's energy in blocks that noise exceeds rarely enough."""


def make_plan(
    sensor: Sensor, settings: EstimatorSettings, background: Background | None, gives_hints: bool
) -> Plan:
    geometry = geometry_of(sensor, settings)
    if not geometry.near < geometry.far:
        raise InputError(
            f"min_range {settings.min_range:g} and sensor.internal_path_length "
            f"{sensor.internal_path_length:g} leave no range within the sensor's reach"
        )
    kept = aligned(padded(geometry.samples), kept_samples(sensor, geometry.samples))
    blocks = kept[: geometry.samples // geometry.block * geometry.block].reshape(-1, geometry.block)
    faint = float(
        np.sum(~blocks.all(axis=1)) + max(_TURN_BLOCKS * sensor.periods, _TURN_SHARE * len(blocks))
    )
    faint += geometry.samples % geometry.block > 0
    count, beats = geometry.samples, (geometry.last - geometry.first) * geometry.rate
    rate, moving = _FALSE_ALARM_SHARE * settings.false_alarm_rate, not geometry.distance_only
    return Plan(
        geometry,
        Mask(kept, int(np.append(kept, 0).argmin()) // LANES * LANES),
        faint,
        make_template(sensor, geometry),
        make_laser(sensor, geometry),
        make_weights(sensor, geometry),
        make_waveforms(background, count),
        gives_hints,
        noise_share(count, count / geometry.block, geometry.block, beats, moving, rate),
    )


def workspace_for(plan: Plan) -> Workspace:
    return make_workspace(plan.geometry.samples, plan.template.delays)
