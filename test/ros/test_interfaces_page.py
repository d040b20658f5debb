"""The manual and the sample config say what the code does."""

import math
import re
from pathlib import Path

import yaml

from fmcw_lidar_ros.config.config import Config, load_config, parameters
from fmcw_lidar_ros.formats.point_cloud import cloud_fields
from fmcw_lidar_ros.perception.cloud import POINT, POINT_WITH_ECHO
from fmcw_lidar_ros.ros.launch.wiring import ARGUMENTS

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "interfaces.md").read_text(encoding="utf-8")


def show(value):
    if isinstance(value, tuple):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, float):
        return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:g}")
    return str(value).lower() or '""'


def row(key, default, spec):
    allowed = ", ".join(spec.choices)
    if math.isfinite(spec.low):
        allowed = f"{show(spec.low)} to {show(spec.high)}"
    return f"| `{key}` | `{show(default)}` | {allowed} | {spec.description} |"


def rows_under(heading):
    section = PAGE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return [line for line in section.splitlines() if line.startswith("| `")]


def test_the_parameter_tables_match_the_code():
    assert set(rows_under("Parameters")) == {row(*parameter) for parameter in parameters()}


def test_the_point_fields_match_the_code():
    listed = [[cell.strip(" `") for cell in r.split("|")[1:4]] for r in rows_under("Point fields")]
    fields = cloud_fields(POINT_WITH_ECHO)
    assert listed == [
        [f["name"], str(f["offset"]), POINT_WITH_ECHO[f["name"]].name] for f in fields
    ]


def test_the_launch_arguments_match_the_code():
    listed = [[cell.strip(" `") for cell in r.split("|")[1:5]] for r in rows_under("Launch files")]
    assert {name: (default, meaning) for name, _, default, meaning in listed} == {
        name: ("required" if default is None else default, meaning)
        for name, (default, meaning) in ARGUMENTS.items()
    }


def test_the_sample_config_explains_every_key():
    text = (ROOT / "config" / "fmcw_lidar.yaml").read_text(encoding="utf-8")
    for key, _, _ in parameters():
        assert re.search(rf"^ +(# )?{key.rpartition('.')[2]}: .* # \w", text, re.MULTILINE)


def test_the_sample_config_holds_the_defaults():
    assert load_config(ROOT / "config" / "fmcw_lidar.yaml") == Config()


def test_rviz_colours_the_cloud_by_velocity():
    view = yaml.safe_load((ROOT / "config" / "fmcw_lidar.rviz").read_text())[
        "Visualization Manager"
    ]
    (cloud,) = (shown for shown in view["Displays"] if shown["Class"].endswith("PointCloud2"))
    assert cloud["Channel Name"] == "velocity" and "velocity" in POINT.names
    assert view["Global Options"]["Fixed Frame"] == Config().driver.frame_id
