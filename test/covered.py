"""A sensor whose own reflection is 30 dB over its echoes, open and covered."""

import numpy as np

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter
from fmcw_lidar_ros.sensor.frame import Description, pattern_frame
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.simulation.echo import synthesize

DESCRIPTION = Description(Sensor(), ScanPattern(columns=8, rings=4))
RANGES = np.linspace(10.0, 50.0, 32)


def beams(covered, sensor=DESCRIPTION.sensor, count=32):
    rng = np.random.default_rng(int(covered))
    reflection = synthesize(sensor, np.full(count, 1.5), 0.0, 40.0, rng)
    echoes = 0 if covered else synthesize(sensor, RANGES, 0.0, 10.0, rng)
    return (reflection + echoes).astype(np.complex64)


def scan(covered, number=0, description=DESCRIPTION):
    samples = beams(covered, description.sensor)[..., None].view(np.float32)
    return pattern_frame(description, number, (number + 1) * 10**8, slice(None), samples)


def write(path, covered, description=DESCRIPTION):
    with SigmfWriter(path) as writer:
        writer.write(scan(covered, 0, description))
    return str(writer.meta_path)


def share_right(cloud):
    found = np.linalg.norm([cloud[axis] for axis in "xyz"], axis=0)
    beam = np.rint(cloud["time"] / DESCRIPTION.scan.beam_interval).astype(int)
    return np.count_nonzero(np.abs(found - RANGES[beam]) < 0.5) / len(RANGES)
