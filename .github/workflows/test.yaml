name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  wheels:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {runner: ubuntu-24.04, python: "3.12", must_run: "browser|chromium|playwright|viser|rclpy"}
          - {runner: ubuntu-24.04, python: "3.14", must_run: "browser|chromium|playwright|viser|rclpy"}
          - {runner: ubuntu-24.04-arm, python: "3.12", must_run: viser}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: ./run test
        env:
          PYTEST_ADDOPTS: --must-run=${{ matrix.must_run }}

  colcon:
    strategy:
      fail-fast: false
      matrix:
        distro: [jazzy, kilted, lyrical]
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    container:
      image: ros:${{ matrix.distro }}-ros-base
      options: --shm-size=2g
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/fmcw_lidar_ros
      - name: Install dependencies
        run: |
          apt-get update
          apt-get install -y python3-venv
          rosdep update --rosdistro ${{ matrix.distro }}
          rosdep install --from-paths src --ignore-src -y --skip-keys "python3-numba python3-rosbags-pip"
          python3 -m venv --system-site-packages .venv
          .venv/bin/pip install -r src/fmcw_lidar_ros/requirements.txt 'dask[distributed]' RigolWFM sigmf
      - name: Build and test
        run: |
          source /opt/ros/${{ matrix.distro }}/setup.bash
          source .venv/bin/activate
          python -m colcon build
          source install/setup.bash
          python -m colcon test --event-handlers console_direct+ --return-code-on-test-failure \
            --pytest-args test ' --must-run=rclpy|ros2|tf2_msgs|ROS.install'
