# A smooth tunnel, whose shape says nothing of travel along it. The car changes lane and speed.
version: 1
scan: {columns: 128, rings: 32, azimuth_deg: [-60, 60], elevation_deg: [-15, 15]}
vehicle:
  path: [[0, -1.75], [60, -1.75], [100, 1.0], [160, 1.0], [220, -1.75], [2400, -1.75]]
  speed: [10, 14, 20, 16, 12]
  mount: [1.5, 0, 1.8]

models:
  car:
    - {shape: box, size: [4.4, 1.8, 0.7], position: [0, 0, 0.25], reflectivity: 0.5}
    - {shape: box, size: [2.4, 1.6, 0.55], position: [-0.2, 0, 0.95], reflectivity: 0.2}
    - {shape: box, size: [4.44, 0.52, 0.12], position: [0, 0, 0.45], reflectivity: 30}  # plates
    - {shape: box, size: [0.6, 1.82, 0.3], position: [1.4, 0, 0], reflectivity: 0.1}
    - {shape: box, size: [0.6, 1.82, 0.3], position: [-1.4, 0, 0], reflectivity: 0.1}

objects:
  - {shape: box, size: [4000, 1, 6], position: [500, -5.5, 0], count: 2, spacing: [0, 13, 0]}
  - {shape: box, size: [4000, 14, 1], position: [500, 1, 6]}
  - {shape: car, position: [90, 4.6, 0], velocity: [-15, 0, 0], yaw_deg: 180, count: 18, spacing: [130, 0, 0]}
