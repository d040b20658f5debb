"""The message that takes a scan from the estimator to the view."""

import dataclasses

import numpy as np
import pytest
from view_scans import DRIVE, MOVER, SETTINGS, drive_frame, to_packet

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.formats.iq.metadata import decode_metadata, encode_metadata
from fmcw_lidar_ros.formats.scan_packet import pack_scan, unpack_scan


def test_a_scan_comes_back_with_its_echoes_statuses_and_samples():
    settings = dataclasses.replace(SETTINGS, max_echoes=2)
    packet = to_packet(drive_frame(beams=slice(1, None)), MOVER, settings)
    back = unpack_scan(pack_scan(packet, encode_metadata(DRIVE)), decode_metadata)
    assert (back.frame_id, back.settings, back.raw.number) == ("lidar", settings, MOVER)
    assert back.scan.received.tolist() == [False] + [True] * 95
    np.testing.assert_array_equal(back.raw.samples, packet.raw.samples)
    for name in ("valid", "status", "range", "too_near"):
        np.testing.assert_array_equal(*(getattr(s.scan.echoes, name) for s in (back, packet)))
    np.testing.assert_allclose(back.scan.echoes.velocity, packet.scan.echoes.velocity, 1e-6)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: b"", "is no scan"),
        (lambda data: data[:-10], "is no scan"),
        (lambda data: data.replace(b'"beam": 10', b'"beam": 96'), "is no scan"),
        (lambda data: data.replace(b"(96,)", b"(95,)"), "is no scan|96 beams"),
    ],
)
def test_a_damaged_packet_is_refused(damage, words):
    data = pack_scan(to_packet(drive_frame(), MOVER, SETTINGS), encode_metadata(DRIVE))
    with pytest.raises(InputError, match=words):
        unpack_scan(damage(data), decode_metadata)
