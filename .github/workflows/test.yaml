name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  wheels:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: ./run test

  colcon:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        distro: [jazzy, kilted]
    container:
      image: ros:${{ matrix.distro }}-ros-base
      options: --shm-size=2g
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/fmcw_lidar_ros
      - name: Install dependencies
        run: |
          apt-get update
          apt-get install -y python3-venv
          rosdep update --rosdistro ${{ matrix.distro }}
          rosdep install -y --from-paths src --ignore-src --skip-keys python3-numba
          python3 -m venv --system-site-packages .venv
          .venv/bin/pip install numba 'mcap>=1.5' nptdms orjson 'rosbags>=0.11.6' sigmf soundfile 'coverage>=7.6.1' 'numpy<2' kiss-icp
      - name: Build and test
        run: |
          source /opt/ros/${{ matrix.distro }}/setup.bash
          source .venv/bin/activate
          python -m colcon build
          source install/setup.bash
          python -m colcon test --event-handlers console_direct+ --return-code-on-test-failure
