"""The message that takes a scan from the estimator to the view."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from shots import DEAD, DRIVE, EMPTY, FAR, MOVER, RANGES, SETTINGS, drive_frame, to_shot

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.formats.iq.metadata import decode_metadata, encode_metadata
from fmcw_lidar_ros.formats.scan_packet import pack_shot, unpack_shot

STORED = Path(__file__).parents[1] / "stored" / "view_scan_v1.bin"


def test_a_scan_comes_back_with_its_echoes_statuses_and_samples():
    settings = dataclasses.replace(SETTINGS, max_echoes=2)
    shot = to_shot(drive_frame(beams=slice(1, None)), MOVER, settings)
    back = unpack_shot(pack_shot(shot, encode_metadata(DRIVE)), decode_metadata)
    assert (back.frame_id, back.settings, back.raw.number) == ("lidar", settings, MOVER)
    assert back.scan.received.tolist() == [False] + [True] * 95
    np.testing.assert_array_equal(back.raw.samples, shot.raw.samples)
    for name in ("valid", "status", "range", "too_near"):
        np.testing.assert_array_equal(*(getattr(s.scan.echoes, name) for s in (back, shot)))
    np.testing.assert_allclose(back.scan.echoes.velocity, shot.scan.echoes.velocity, 1e-6)


def test_a_stored_packet_still_opens():
    shot = unpack_shot(STORED.read_bytes(), decode_metadata)
    returns = shot.scan.returns
    assert returns.status[[EMPTY, DEAD, FAR]].tolist() == ["empty", "unusable", "too_far"]
    assert returns.valid.sum() == 93 and shot.raw.samples.shape == (1, 800, 2)
    np.testing.assert_allclose(returns.range[returns.valid], RANGES[returns.valid], atol=0.3)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: b"", "is no scan"),
        (lambda data: data[:-10], "is no scan"),
        (lambda data: data.replace(b'"beam": 10', b'"beam": 96'), "is no scan"),
        (lambda data: data.replace(b"(96,)", b"(95,)"), "is no scan|96 beams"),
        (lambda data: data.replace(b'{"version": 1', b'{"version": 9', 1), "version 9"),
    ],
)
def test_a_damaged_packet_is_refused(damage, words):
    with pytest.raises(InputError, match=words):
        unpack_shot(damage(STORED.read_bytes()), decode_metadata)
