# An endless highway at 30 m/s, with oncoming traffic out to 540 m that closes at up to 63 m/s.
# A viaduct starts at 630 m, past the 600 m that the paper's sensor reaches.
version: 1
repeat: 540
ground_reflectivity: 0.3
scan: {columns: 128, rings: 32, azimuth_deg: [-10, 10], elevation_deg: [-3.3, 1.35]}
vehicle: {position: [0, -4, 0], velocity: [30, 0, 0], mount: [1.5, 0, 2.2]}

models:
  car:
    - {shape: box, size: [4.4, 1.8, 0.8], position: [0, 0, 0.15], reflectivity: 0.5}
    - {shape: box, size: [2.4, 1.6, 0.55], position: [-0.2, 0, 0.95], reflectivity: 0.2}
    - {shape: box, size: [4.44, 1.6, 0.2], position: [0, 0, 0.6], reflectivity: 20}  # lamps
  truck:
    - {shape: box, size: [13, 2.5, 3.1], position: [-1.4, 0, 0.9], reflectivity: 0.8}
    - {shape: box, size: [2.3, 2.4, 3.0], position: [6.6, 0, 0.4], reflectivity: 0.8}
    - {shape: box, size: [15.9, 2.3, 0.6], position: [0, 0, 0.3], reflectivity: 20}  # markings
  gantry:
    - {shape: cylinder, size: [0.5, 0.5, 8.5], position: [0, 13, 0]}
    - {shape: cylinder, size: [0.5, 0.5, 8.5], position: [0, -13, 0]}
    - {shape: box, size: [0.4, 26, 0.5], position: [0, 0, 8]}
    - {shape: box, size: [0.5, 8, 3], position: [0, -6, 6], reflectivity: 30}
  bridge:
    - {shape: box, size: [10, 60, 2], position: [0, 0, 5.5], reflectivity: 0.6}
    - {shape: box, size: [10, 30, 7.5], position: [0, 31, 0], reflectivity: 0.6}
    - {shape: box, size: [10, 30, 7.5], position: [0, -31, 0], reflectivity: 0.6}
  viaduct:  # Far ahead of its own position, so that it is seen from beyond `repeat`.
    - {shape: box, size: [10, 80, 5], position: [100, 0, 9], reflectivity: 0.6}
  tree:
    - {shape: cylinder, size: [0.5, 0.5, 3]}
    - {shape: sphere, size: [6, 6, 8], position: [0, 0, 2], reflectivity: 0.5}

objects:
  - {shape: car, position: [70, 4, 0], velocity: [-33, 0, 0], yaw_deg: 180, count: 5, spacing: [108, 0, 0]}
  - {shape: truck, position: [140, 8, 0], velocity: [-24, 0, 0], yaw_deg: 180, count: 3, spacing: [180, 0, 0]}
  - {shape: car, position: [85, -4, 0], velocity: [30, 0, 0]}
  - {shape: truck, position: [160, -8, 0], velocity: [23, 0, 0], count: 2, spacing: [270, 0, 0]}
  - {shape: box, size: [60, 0.4, 0.6], position: [30, 0, 0], reflectivity: 0.6, count: 9, spacing: [60, 0, 0]}
  - {shape: box, size: [0.12, 0.12, 1], position: [0, -11, 0], reflectivity: 20, count: 18, spacing: [30, 0, 0]}
  - {shape: gantry, position: [210, 0, 0], count: 2, spacing: [290, 0, 0]}
  - {shape: bridge, position: [350, 0, 0]}
  - {shape: viaduct, position: [535, 0, 0]}
  - {shape: tree, position: [10, -19, 0], count: 12, spacing: [45, 0, 0]}
  - {shape: tree, position: [25, 19, 0], count: 10, spacing: [54, 0, 0]}
