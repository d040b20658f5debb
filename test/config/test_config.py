import os
from pathlib import Path

import numpy as np
import pytest
from stored_iq import write_config

from fmcw_lidar_ros import InputError, Sensor
from fmcw_lidar_ros.config.config import Config, load_config, parameters, read_parameters

FROZEN = Path(__file__).parents[1] / "stored"
CLEAN = """\
/**:
  ros__parameters:
    sensor:  # 2 \u00b5s chirps
      modulation: sinusoidal
      bandwidth: 400.0e+6
      sample_rate: 100.0e+6
    scan:
      columns: 64
      azimuth_deg: [-10.0, 10.0]
    max_range: 150.0
"""


def load(tmp_path, text, encoding="utf-8", **overrides):
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "c.yaml", overrides)


def test_the_frozen_file_opens_from_any_folder():
    config = load_config(FROZEN / "config_v1.yaml")
    assert config.sensor.modulation[1] == (2e-6, 2.5e8) and config.sensor.bandwidth == 5e8
    assert np.degrees(config.scan.azimuth) == pytest.approx([-1.5, 0, 1.5])
    assert (config.estimator.max_range, config.driver.frame_id) == (150, "front_lidar")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding, end):
    assert load(tmp_path, CLEAN.replace("\n", end), encoding) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("400.0e+6", "4e8"),
        ("400.0e+6", "400_000_000"),
        ("400.0e+6", "'4E8'"),
        ("100.0e+6", "100000000"),
        ("400.0e+6", "400 MHz"),
        ("400.0e+6", "0.4GHz"),
        ("100.0e+6", "100 MS/s"),
        ("    scan:", "      chirp_duration: 2 \u00b5s\n      wavelength: 1550 nm\n    scan:"),
        ("    scan:", "      chirp_duration: 2000ns\n      wavelength: 1.55 \u03bcm\n    scan:"),
        ("-10.0, 10.0", "-10\u00b0, 10 deg"),
        ("150.0", "0.15 km"),
        ("sinusoidal", "Sinusoidal\t"),
        ("64", "064"),
        ("64", "64.0"),
        ("-10.0, 10.0", "\u221210, +10"),
        ("    scan:\n      columns: 64\n      az", "    scan.columns: 64\n    scan.az"),
        ("    max_range", "    use_sim_time: true\n    version: 1\n    cloud:\n    max_range"),
        ("    max_range", "    qos_overrides: {/iq: {publisher: {depth: 5}}}\n    max_range"),
        ("    max_range", "/**:\n  ros__parameters:\n    max_range"),
        ("    max_range", "/fmcw_lidar/estimator:\n  ros__parameters:\n    max_range"),
        ("    max_range", "front:\n estimator:\n  ros__parameters:\n    max_range"),
    ],
)
def test_other_spellings_change_nothing(tmp_path, clean, typed):
    assert load(tmp_path, CLEAN.replace(clean, typed)) == load(tmp_path, CLEAN)


def test_sections_of_other_packages_are_left_alone(tmp_path):
    other = "amcl:\n  ros__parameters:\n    max_range: 8.0\n    alpha1: 0.2\n"
    assert load(tmp_path, CLEAN + other) == load(tmp_path, CLEAN)


def test_a_key_under_a_node_that_does_not_read_it_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="min_range is ignored.*/driver"):
        config = load(tmp_path, CLEAN + "driver:\n  ros__parameters:\n    min_range: 3.0\n")
    assert config.estimator.min_range == 0


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("bandwidth", "bandwith", "'sensor.bandwith'; did you mean 'sensor.bandwidth'"),
        ("max_range", "periods", "'periods'; did you mean 'sensor.periods'"),
        ("sinusoidal", "sinusoid", "did you mean 'sinusoidal'"),
        ("sinusoidal", "sweep.csv", "sweep.csv: No such file"),
        ("400.0e+6", "400 ms", "sensor.bandwidth must be a finite number of Hz, not '400 ms'"),
        ("400.0e+6", "400 mHz", "not '400 mHz'"),
        ("64", "64 Hz", "scan.columns must be a finite number, not"),
        ("bandwidth: 400.0e+6", "wavelength: 1550", "1000 m; any other unit must follow"),
        ("bandwidth: 400.0e+6", "chirp_duration: 2", "limit is 4194304; .* meant 2 us"),
        ("max_range", "foreground", "'foreground'; docs/interfaces.md lists"),
        ("bandwidth", "power", "'sensor.power'; docs/interfaces.md lists"),
        ("bandwidth", "chirp_durat", "did you mean 'sensor.chirp_duration'"),
        ("max_range", "sensor_bandwidth", "did you mean 'sensor.bandwidth'"),
        ("sinusoidal", "fast", "not one of triangular, sinusoidal, smooth_stair, sawtooth$"),
        ("bandwidth: ", "bandwidth:", "line 5: .*space after it; write 'bandwidth: 400.0e"),
        ("modulation: ", "modulation:", "line 4: .*write 'modulation: sinusoidal'"),
        ("max_range: ", "max_range=", "line 10: .*write 'max_range: 150.0'"),
        ("max_range: 150.0", "cloud:\n      deskew:true", "line 11: .*write 'deskew: true'"),
        ("max_range: 150.0", "cloud: {deskew:true}", "line 10: .*write 'deskew: true'"),
        ("max_range: 150.0", "cloud: true", "cloud is a group"),
        ("400.0e+6", "1:30", "sensor.bandwidth must be a finite number"),
        ("400.0e+6", "-4e8", "sensor.bandwidth is -4e\\+08, outside"),
        ("400.0e+6", "", "sensor.bandwidth has no value"),
        ("100.0e+6", "100.0", "at least 32"),
        ("      columns", "\tcolumns", "line 8: .*tab"),
        ("10.0]", "10.0", "line 10: .*from line 9"),
        ("    max_range", "    max_range: 9\n    max_range", "two values, on lines 10 and 11"),
        ("    max_range", "    scan.columns: 9\n    max_range", "scan.columns has two values"),
        ("    max_range", "  max_range", "'max_range' is not under"),
        ("    max_range", "    version: 2\n    max_range", "version 2.*upgrade"),
        ("ros__parameters", "ros_parameters", "should be 'ros__parameters'"),
        (CLEAN, "", "holds no parameters"),
        (CLEAN, "amcl:\n  ros__parameters:\n    alpha1: 0.2\n", "sections for /amcl, but none"),
        (CLEAN, "a: &a [*a]", "expands to more than"),
        (CLEAN, "- " * 1000, "nested too deeply"),
    ],
    ids=lambda value: value[:12],
)
def test_a_fault_is_named_with_its_file(tmp_path, clean, typed, message):
    with pytest.raises(InputError, match=f"c.yaml: .*{message}"):
        load(tmp_path, CLEAN.replace(clean, typed))


def test_two_sensors_in_one_file_are_not_mixed(tmp_path):
    front, rear = CLEAN.replace("/**", "/front/**"), CLEAN.replace("/**", "/rear/**")
    with pytest.raises(InputError, match=r"scan.columns differs .*/front.*/rear"):
        load(tmp_path, front + rear.replace("64", "32"))


def test_overrides_win_and_are_not_blamed_on_the_file(tmp_path):
    assert load(tmp_path, CLEAN, max_range="90").estimator.max_range == 90
    with pytest.raises(InputError, match=r"^method is 'fft'"):
        load(tmp_path, CLEAN, method="fft")


def test_paths_are_relative_to_the_file_and_names_stay(tmp_path):
    (tmp_path / "a.npy").touch()
    path = write_config(tmp_path / "c.yaml", source="a.npy", scene="street")
    values = read_parameters(os.path.relpath(path))
    assert (values["source"], values["scene"]) == (str(tmp_path / "a.npy"), "street")


def test_every_default_reads_back(tmp_path):
    values = {key: list(v) if isinstance(v, tuple) else v for key, v, _ in parameters()}
    assert load_config(write_config(tmp_path / "c.yaml", **values)) == Config()


def test_a_config_amends_only_what_it_sets():
    recorded = Config(Sensor(bandwidth=1e9)).description
    amended = load_config(None, {"sensor.trigger_delay": 1e-8}).amend(recorded)
    assert amended.sensor == Sensor(bandwidth=1e9, trigger_delay=1e-8)


def test_a_capture_s_own_keys_are_never_replaced_in_silence():
    recorded = load_config(None, {"scan.azimuth_deg": [0, 360], "sensor.linewidth": 1e3})
    typed = {"scan.azimuth_deg": [-30, 30], "sensor.linewidth": "1 kHz", "sensor.swap_iq": True}
    said = r"a: .* recorded sensor.swap_iq false by true, scan.azimuth_deg \[0, 360] by \[-30, 30]$"
    with pytest.warns(UserWarning, match=said):
        load_config(None, typed).overrule(recorded.description, "a")
    template = load_config(FROZEN.parents[1] / "config" / "fmcw_lidar.yaml")
    assert template.amend(recorded.description) == recorded.description


def test_a_binary_or_huge_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a text file"):
        load(tmp_path, "abc\0\1\2")
    os.truncate(tmp_path / "c.yaml", 1 << 30)
    with pytest.raises(InputError, match="larger than the limit"):
        load_config(tmp_path / "c.yaml")
