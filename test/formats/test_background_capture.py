"""The key `background`: its file, its place in the metadata, and the commands."""

import contextlib
import dataclasses
import json
from pathlib import Path

import covered
import numpy as np
import pytest
from covered import DESCRIPTION
from hypothesis import given
from hypothesis import strategies as st
from stored_iq import bag_records, write_bag

from fmcw_lidar_ros import InputError, Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.estimation.background import MAX_BEAMS, Background
from fmcw_lidar_ros.formats.captures.background import BackgroundFile
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.formats.iq.metadata import decode_metadata, encode_metadata
from fmcw_lidar_ros.ros.launch.wiring import gather, plan_estimator, plan_sensor
from fmcw_lidar_ros.sensor.packed import pack, unpack

FROZEN = Path(__file__).parents[1] / "stored" / "metadata_v3_background.json"


def learned(path, description=DESCRIPTION, **keys):
    config = load_config(None, {"background": str(path), **keys})
    return BackgroundFile(config).apply(description)


def expected(beams, sensor=DESCRIPTION.sensor):
    return pack(Background.learn(sensor, beams).arrays())


def process(tmp_path, *words):
    output = tmp_path / "points.npy"
    assert not main(["process", *map(str, words), "-o", str(output), "--overwrite"])
    return covered.share_right(np.load(output))


def test_the_frozen_metadata_opens():
    description = decode_metadata(FROZEN.read_text())
    background = Background.from_arrays(description.sensor, unpack(description.background))
    tone = 100 * np.exp(2j * np.pi * np.arange(32) / 8).astype(np.complex64)
    left = background.remove(
        description.sensor, (tone + 1j ** np.arange(32))[None, :, None].astype("c8").view("f4")
    )
    assert np.abs(left.beams).max() < 0.6


@pytest.mark.parametrize(
    ("name", "metadata"),
    [("bag_v3.mcap", FROZEN.name), ("capture_v3.sigmf-meta", "metadata_v3.json")],
)
def test_the_frozen_recordings_open(name, metadata):
    (frame,) = open_capture(FROZEN.with_name(name), load_config()).frames()
    assert frame.description == decode_metadata(FROZEN.with_name(metadata).read_text())
    np.testing.assert_array_equal(frame.samples.ravel(), np.arange(128))


def test_every_format_gives_the_same_background_and_metadata_keeps_it(tmp_path):
    beams = covered.beams(True)
    np.save(tmp_path / "dark.npy", beams)
    np.savetxt(tmp_path / "dark.csv", beams.reshape(-1, 1).view("f4")[:, ::-1], "%.9g", ",")
    found = [
        learned(tmp_path / "dark.npy"),
        learned(covered.write(tmp_path / "dark", True)),
        learned(write_bag(tmp_path / "bag", bag_records([covered.scan(True)]))),
        learned(tmp_path / "dark.csv", **{"capture.signal": 1, "capture.quadrature": 0}),
    ]
    assert {description.background for description in found} == {expected(beams)}
    text = encode_metadata(found[0])
    assert text.startswith('{"version":3') and decode_metadata(text) == found[0]


def test_beams_past_the_limit_are_not_read(tmp_path):
    beams = covered.beams(True, count=MAX_BEAMS)
    np.save(tmp_path / "dark_1.npy", beams)
    (tmp_path / "dark_2.npy").write_bytes(b"damaged")
    assert learned(tmp_path / "dark_*.npy").background == expected(beams)


def test_a_channel_in_a_file_of_its_own_is_taken_from_beside_the_background(tmp_path):
    for folder, is_covered in (("open", False), ("dark", True)):
        (tmp_path / folder).mkdir()
        np.save(tmp_path / folder / "i.npy", covered.beams(is_covered).real)
        np.save(tmp_path / folder / "q.npy", covered.beams(is_covered).imag)
    keys = {"capture.quadrature": str(tmp_path / "open" / "q.npy")}
    assert learned(tmp_path / "dark" / "i.npy", **keys).background == expected(covered.beams(True))
    with pytest.raises(InputError, match=r"a folder of its own that also holds q\.npy"):
        learned(tmp_path / "open" / "i.npy", **keys)


def test_a_background_needs_no_reference(tmp_path):
    sensor, beams = Sensor(reference_delay=1e-7), covered.beams(True)
    np.save(tmp_path / "dark.npy", beams)
    np.save(tmp_path / "mzi.npy", beams)
    description = dataclasses.replace(DESCRIPTION, sensor=sensor)
    for keys in ({}, {"capture.reference": str(tmp_path / "mzi.npy")}):
        assert learned(tmp_path / "dark.npy", description, **keys).background == expected(beams)


def test_a_file_that_cannot_serve_is_named(tmp_path):
    np.save(tmp_path / "few.npy", covered.beams(True, count=3))
    np.save(tmp_path / "real.npy", covered.beams(True).real)
    covered.write(
        tmp_path / "other", True, dataclasses.replace(DESCRIPTION, sensor=Sensor(bandwidth=4e8))
    )
    for name, reason in {
        "absent.npy": "does not exist",
        "few.npy": "3 usable beams of 3, and needs 16",
        "real.npy": "another sensor: its sensor.real_valued is true, not false",
        "other": "another sensor: its sensor.bandwidth is 400000000, not 500000000",
    }.items():
        with pytest.raises(InputError, match=f"^background: .*{name}.*{reason}"):
            learned(tmp_path / name)


def test_process_and_inspect_take_it_from_a_config_a_flag_or_a_bag(tmp_path, capsys):
    capture, dark = covered.write(tmp_path / "open", False), covered.write(tmp_path / "dark", True)
    (tmp_path / "c.yaml").write_text("background: dark.sigmf-meta\n")
    assert process(tmp_path, capture) == 0
    assert "set background to" in capsys.readouterr().err
    assert process(tmp_path, capture, "--config", tmp_path / "c.yaml") > 0.96
    np.save(tmp_path / "dark.npy", covered.beams(True))
    pattern = ["--background", str(tmp_path / "d*.npy")]
    assert process(tmp_path, capture, *pattern) > 0.96
    assert main(["process", capture, *pattern, "-o", str(tmp_path / "dark.npy"), "--overwrite"])
    assert "an input of this run" in capsys.readouterr().err

    frame = dataclasses.replace(covered.scan(False), description=learned(dark))
    bag = write_bag(tmp_path / "bag", bag_records([frame]))
    Path(dark).unlink()
    assert process(tmp_path, bag) > 0.96
    assert process(tmp_path, bag, "--background", "none") == 0
    assert not main(["inspect", str(bag), "--beam", "31", "-o", str(tmp_path / "beam.png")])
    assert float(capsys.readouterr().out.partition("iff: ")[2].split()[0]) == pytest.approx(
        50, abs=0.5
    )

    with pytest.warns(UserWarning, match="replaces its recorded"):
        (amended,) = open_capture(bag, load_config(None, {"sensor.trigger_delay": 1e-9})).frames()
    assert amended.description.background == frame.description.background
    with pytest.raises(InputError, match="set background to that capture again"):
        open_capture(bag, load_config(None, {"sensor.blanking_time": 1e-7}))


def test_a_launch_gives_it_to_the_driver_or_else_to_the_estimator(tmp_path):
    (tmp_path / "c.yaml").write_text("background: dark.npy\n")
    keys = gather(str(tmp_path / "c.yaml"), {}, "/lidar")
    plans = [*plan_sensor(keys), plan_estimator(keys, "/lidar", 0)]
    path = str(tmp_path / "dark.npy")
    assert [plan.parameters.get("background") for plan in plans] == [None, path, path]


@given(
    st.data(),
    st.sampled_from([None, 0, -1, True, "", "?", "AAAA", "float64", "float32", [], {}, [[]]])
    | st.lists(st.sampled_from([0, 1, 32, -1, 2**70, 1.0]), max_size=3),
)
def test_any_damage_to_it_in_metadata_is_taken_or_refused(data, value):
    content = json.loads(FROZEN.read_text())
    group = data.draw(
        st.sampled_from([content, content["background"], *content["background"].values()])
    )
    group[data.draw(st.sampled_from(sorted(group)))] = value
    with contextlib.suppress(InputError):
        description = decode_metadata(json.dumps(content))
        assert decode_metadata(encode_metadata(description)) == description
