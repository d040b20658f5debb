"""Scenes written on the spot, and scans with chosen returns."""

import dataclasses
from pathlib import Path

import numpy as np
import yaml

from fmcw_lidar_ros import Returns, Sensor
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.config.simulation import build_simulator
from fmcw_lidar_ros.perception.pipeline import Pipeline
from fmcw_lidar_ros.perception.scan import Scan
from fmcw_lidar_ros.perception.score import Score
from fmcw_lidar_ros.sensor.frame import Description


def write_scene(folder, **scene):
    path = folder / "scene.yaml"
    path.write_text(yaml.safe_dump(scene))
    return str(path)


def simulator_of(scene, **keys):
    return build_simulator(load_config(None, {"scene": scene, **keys}))


def run_scene(scene, numbers, **keys):
    """Each scan with its truth, through the receiver and the estimator."""
    config = load_config(None, {"scene": scene, **keys})
    simulator, pipeline = build_simulator(config), Pipeline(config.estimator)
    for number in numbers:
        truth = simulator.look(number)
        for frame in simulator.frames(truth, round(number / simulator.description.scan.rate * 1e9)):
            yield from ((scan, truth) for scan in pipeline.add(frame))


def score_scene(scene, numbers, **keys):
    score = Score(load_config().outputs.moving_speed)
    for scan, truth in run_scene(scene, numbers, **keys):
        score.add(scan, truth)
    return score.figures()


def make_scan(pattern, distance, velocity=0.0, std=0.01, lost=(), skipped=(), number=0):
    """A distance of NaN is a beam with no echo."""
    beam = np.arange(pattern.beams)
    received, passed_over = ~np.isin(beam, lost), np.isin(beam, skipped)
    valid = np.isfinite(distance) & received & ~passed_over
    one = np.where(valid, 1.0, np.nan)
    flags = np.zeros_like(valid), np.select([valid, passed_over], ["valid", "skipped"], "empty")
    returns = Returns(
        distance * one, velocity * one, 20 * one, std * one, std * one, 99 * one, *flags
    )
    columns = np.array([pattern.azimuth, pattern.elevation, pattern.time], "f4")
    stamp_ns = round(number / pattern.rate * 1e9)
    return Scan(Description(Sensor(), pattern), number, stamp_ns, received, *columns, returns)


def join_echoes(first, *further):
    """One scan whose beams hold the echoes of all of these."""
    return dataclasses.replace(first, further=tuple(scan.returns for scan in further))


def stored_scene(name):
    return yaml.safe_load((Path(__file__).with_name("scenes") / f"{name}.yaml").read_text())


def sketch_scans(simulator, numbers, bias=0.0):
    """Each scan with its truth, quickly: noise is put on the true echoes, with no I/Q."""
    for number in numbers:
        truth, rng = simulator.look(number), np.random.default_rng(number)
        found = truth.snr_db[:, 0] > -12
        distance = np.where(found & (truth.range[:, 0] < 599), truth.range[:, 0], np.nan)
        std = 0.003 * np.sqrt(1 + distance + 10 ** (1 - truth.snr_db[:, 0].clip(-12) / 10))
        velocity = truth.velocity[:, 0] + bias + std * rng.standard_normal(len(std))
        distance += std * rng.standard_normal(len(std))
        yield make_scan(simulator.description.scan, distance, velocity, std, number=number), truth
