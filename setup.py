import sys
from glob import glob
from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_packages, setup

PACKAGE = "fmcw_lidar_ros"
NODES = ["combined", "driver", "estimator", "replay", "simulator", "tracker", "viewer"]
COMMANDS = {
    "fmcw-lidar": f"{PACKAGE}.cli.main:main",
    **{f"{node}_node": f"{PACKAGE}.ros.nodes.executables:{node}" for node in NODES},
}

# Community builds of ROS 2 Kilted, for machines without ROS.
ROS_WHEELS = [
    "ros-rclpy[fastrtps]==9.1.2",
    "ros-diagnostic-msgs==5.5.1",
    "ros-nav-msgs==5.5.1",
    "ros-sensor-msgs==5.5.1",
    "ros-visualization-msgs==5.5.1",
]


def launchers() -> list[str]:
    """Scripts for lib/PACKAGE, the only folder in which ROS looks for a package's commands.

    colcon installs the commands there itself, as setup.cfg tells it. A wheel always installs them
    in bin, so it gets a script of each name that calls the one in bin.
    """
    if "bdist_wheel" not in sys.argv:
        return []
    paths = [Path("build", "launchers", name) for name in COMMANDS]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f'#!/bin/sh\nexec "$(dirname "$0")/../../bin/{path.name}" "$@"\n')
        path.chmod(0o755)
    return [str(path) for path in paths]


setup(
    name=PACKAGE,
    version=ElementTree.parse("package.xml").findtext("version"),
    description="FMCW lidar for ROS 2: 4D point clouds past the Nyquist limit",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    package_data={PACKAGE: ["py.typed", "*/*/*.xml", "*/*/*.yaml"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        (f"share/{PACKAGE}/launch", glob("launch/*.launch.py")),
        (f"share/{PACKAGE}/config", glob("config/*.*")),
        (f"lib/{PACKAGE}", launchers()),
    ],
    install_requires=[
        "h5py>=3.8",
        "lz4>=4.0.2",
        "matplotlib>=3.6",
        "mcap>=1.5",
        "natsort>=8.0.2",
        "nptdms>=1.9",
        "numba>=0.60",
        "numpy>=1.26",
        "pillow>=9.2",
        "platformdirs>=2.5.1",
        "pyyaml>=6.0.1",
        "rosbags>=0.11.6",
        "scipy>=1.11.2",
        "soundfile>=0.12.1",
        "tqdm>=4.60",
        "zstandard>=0.20",
    ],
    extras_require={
        "ros": ROS_WHEELS,
        "benchmark": ["pyfftw"],
        "scopes": ["RigolWFM>=1.6"],
        "view": ["viser==1.1.1"],  # Exactly: view/server.py reaches into it.
        "test": [
            "dask[distributed]",
            "hypothesis",
            'kiss-icp; python_version < "3.14"',  # It has no later wheel, and does not build.
            "playwright",
            "psutil",
            "RigolWFM>=1.6",
            "pytest",
            "pytest-xdist",
            "sigmf>=1.10",
        ],
        "lint": ["mypy==2.5.0", "ruff==0.17.8", "types-PyYAML"],
    },
    entry_points={"console_scripts": [f"{name} = {call}" for name, call in COMMANDS.items()]},
)
