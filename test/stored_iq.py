"""A small sensor's I/Q with known answers, and the ways to store it."""

import functools
import json

import numpy as np
import pytest
import yaml

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.estimation.fitter import Fitter
from fmcw_lidar_ros.formats.bags.messages import POINT_CLOUD, STRING, serialize_table, typestore
from fmcw_lidar_ros.formats.bags.writer import BagWriter
from fmcw_lidar_ros.formats.iq.metadata import encode_metadata
from fmcw_lidar_ros.formats.iq.table import to_table
from fmcw_lidar_ros.sensor.frame import Description, pattern_frame
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern
from fmcw_lidar_ros.simulation.echo import synthesize

CONFIG = Config(scan=ScanPattern(columns=6, rings=4))
DESCRIPTION = CONFIG.description
OTHER = Description(Sensor(modulation="sinusoidal", bandwidth=400e6), CONFIG.scan)
BEAMS = CONFIG.scan.beams
START_NS = 1_700_000_000_123_456_789


_cached_fitter = functools.cache(Fitter)


def _shared_fitter(*arguments):
    fitter = _cached_fitter(*arguments)
    fitter.forget()
    return fitter


@pytest.fixture(autouse=True)
def reuse_estimators(monkeypatch):
    """In a module that imports this, pipelines share estimators, whose set-up is slow."""
    monkeypatch.setattr("fmcw_lidar_ros.perception.pipeline.Fitter", _shared_fitter)


def true_range(scan):
    """Every beam of every scan has its own, so a point in the wrong place shows."""
    return 10.0 + 20 * np.arange(BEAMS) + 1.5 * scan


@functools.cache
def scan_samples(scan, description=DESCRIPTION):
    rng = np.random.default_rng(scan)
    iq = 2.5 * synthesize(description.sensor, true_range(scan), 3.0, 30.0, rng)
    return np.stack([iq.real, iq.imag], axis=-1).round().astype(np.int16)  # They fit int8.


def all_samples(scans=3):
    return np.concatenate([scan_samples(scan) for scan in range(scans)])


def make_frames(scans=3, parts=3, description=DESCRIPTION, start_ns=START_NS):
    return [
        pattern_frame(
            description, scan, start_ns + scan * 10**8, beam, scan_samples(scan, description)[beam]
        )
        for scan in range(scans)
        for beam in np.array_split(np.arange(BEAMS), parts)
    ]


def write_config(path, **values):
    values = {"sensor.modulation": "triangular", "scan.columns": 6, "scan.rings": 4} | values
    path.write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}))
    return path


def write_sigmf(stem, data, datatype="ci16_le", captures=({},), **info):
    """`info` and `captures` take keys without their 'core:'."""
    info = {"datatype": datatype, "sample_rate": 200e6, "version": "1.2.0"} | info
    meta = {
        "global": {f"core:{key}": value for key, value in info.items()},
        "captures": [
            {f"core:{key}": value for key, value in ({"sample_start": 0} | capture).items()}
            for capture in captures
        ],
        "annotations": [],
    }
    stem.with_suffix(".sigmf-data").write_bytes(data if isinstance(data, bytes) else data.tobytes())
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return stem.with_suffix(".sigmf-meta")


def bag_records(frames, namespace="/fmcw_lidar"):
    """(topic, type, time, bytes) as the driver publishes them: metadata before each scan."""
    for count, frame in enumerate(frames):
        time_ns = START_NS + count * 10**7
        if frame.beam[0] == 0:
            text = serialize_text(encode_metadata(frame.description))
            yield f"{namespace}/metadata", STRING, time_ns, bytes(text)
        table = serialize_table(to_table(frame), frame.stamp_ns, "front_lidar")
        yield f"{namespace}/iq", POINT_CLOUD, time_ns + 1, bytes(table)


def write_bag(path, records):
    records = list(records)
    with BagWriter(path) as bag:
        for topic, kind in dict.fromkeys(record[:2] for record in records):
            bag.add_topic(topic, kind, latched=kind == STRING)
        for topic, _, time_ns, data in records:
            bag.write(topic, time_ns, data)
    return path


def joined_samples(capture, frame_bytes=30_000):
    return np.concatenate([frame.samples for frame in capture.frames(frame_bytes)])


def serialize_text(text):
    return typestore().serialize_cdr(typestore().types[STRING](text), STRING)
