"""Parameter files that go through rcl's own parser."""

import sys

import pytest

rclpy = pytest.importorskip("rclpy")

from fmcw_lidar_ros.ros.parameter_files import explain_refusal  # noqa: E402

HEAD = "/**:\n  ros__parameters:\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"{HEAD}\tloop: true\n".encode(), "line 3: YAML allows no tab"),
        (b"sensor:\n  bandwidth: 5e8\n", "under '/**:' and then 'ros__parameters:'"),
        (f"{HEAD}    sensor:\n      bandwidth:\n".encode(), "sensor.bandwidth has no value"),
        (f"{HEAD}    mount: {{position: [0, 0, 1.5]}}\n".encode(), "with a decimal point"),
        (f"{HEAD}    sensor: {{modulation: [[0, 0], [1, 1]]}}\n".encode(), "nested list"),
        (f"{HEAD}    min_range: &a 1.0\n    max_delay: *a\n".encode(), "alias *a"),
        (f"# 1.55 µm\n{HEAD}    loop: true\n".encode("cp1252"), "not UTF-8"),
        (HEAD.encode(), "'/**' has no keys"),
        (b"ros__parameters:\n  loop: true\n", "under '/**:' and then"),
        (f"{HEAD}    loop: true\n  min_range: 1.0\n".encode(), "check its indentation"),
        (b"/**:\n  ros_parameters:\n    loop: true\n", "should be 'ros__parameters'"),
        (None, "No such file"),
    ],
)
def test_the_cause_of_a_refusal_is_named(tmp_path, content, cause):
    path = tmp_path / "config.yaml"
    if content:
        path.write_bytes(content)
    argv = [sys.executable, "--ros-args", "--params-file", str(path)]
    with pytest.raises(RuntimeError) as refusal:
        rclpy.Context().init(argv)
    message = str(explain_refusal(argv, refusal.value))
    assert str(path) in message and cause in message
