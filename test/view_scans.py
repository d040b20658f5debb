"""Scans with known answers, as the view takes them."""

import numpy as np

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.estimation.method import EstimatorSettings
from fmcw_lidar_ros.formats.scan_packet import ScanPacket, raw_beam
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.sensor.frame import Description, pattern_frame
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.simulation.echo import synthesize

DRIVE = Description(Sensor(), ScanPattern(columns=12, rings=8, elevation_deg=(-25.0, 25.0)))
SPEED, OWN_SPEED = 8.0, 5.0
MOVER, EMPTY, DEAD, FAR = 10, 20, 30, 95
RANGES = np.linspace(10.0, 200.0, DRIVE.scan.beams)
SETTINGS = EstimatorSettings(max_range=199.0)

ROAD = Description(Sensor(), ScanPattern())
ROAD_RANGES = 1 / np.maximum(-np.sin(ROAD.scan.elevation) / 1.8, np.cos(ROAD.scan.azimuth) / 60)
GAP = 44 * ROAD.scan.rings + 10  # On the road, 20 m ahead and to the right.


def drive_frame(number=0, beams=slice(None)):
    """The sensor drives ahead through a still world. Each scan's ranges are 1 m shorter."""
    rng, beam = np.random.default_rng(number), np.arange(DRIVE.scan.beams)
    _, azimuth, elevation, _ = DRIVE.scan.firing
    velocity = -SPEED * np.cos(azimuth) * np.cos(elevation) + OWN_SPEED * (beam == MOVER)
    iq = 100 * synthesize(DRIVE.sensor, RANGES - number, velocity, 30.0, rng)
    samples = np.stack([iq.real, iq.imag], axis=-1)
    samples[EMPTY], samples[DEAD] = rng.normal(0, 30, samples.shape[1:]), 0
    samples = samples.round().astype(np.int16)
    return pattern_frame(DRIVE, number, (10 + number) * 10**8, beam[beams], samples[beams])


def road_samples(speed):
    """A scan of a flat road that ends at a wall. The gap's two neighbours recede."""
    rng, (beam, azimuth, elevation, _) = np.random.default_rng(0), ROAD.scan.firing
    is_neighbour = np.abs(beam.astype(int) - GAP) == ROAD.scan.rings
    velocity = -speed * np.cos(azimuth) * np.cos(elevation) + 30.0 * is_neighbour
    iq = synthesize(ROAD.sensor, ROAD_RANGES, velocity, 30.0, rng)
    iq[GAP] = rng.normal(0, 0.1, (iq.shape[1], 2)) @ [1, 1j]
    return iq.astype(np.complex64)


def to_packet(frame, beam=0, settings=SETTINGS, frame_id="lidar"):
    pipeline = Pipeline(settings)
    (scan,) = [*pipeline.add(frame), *pipeline.flush()]
    return ScanPacket(scan, frame_id, settings, raw_beam(frame, beam))
