# A robot with a 360 degree sensor circles the racks of a 60 m by 36 m hall, 116 m a lap.
version: 1
ground_reflectivity: 0.4
scan: {columns: 512, rings: 8, azimuth_deg: [-180, 180], elevation_deg: [-4.5, 6]}
vehicle:
  path: [[0, 0], [21, 0], [21, 16], [-21, 16], [-21, 0]]
  speed: 1.5
  loop: true
  turn_time: 4
  mount: [0.2, 0, 0.6]

models:
  rack:
    - {shape: box, size: [0.15, 1.2, 6], position: [-1.5, 0, 0]}
    - {shape: box, size: [3, 1.2, 0.15], position: [0, 0, 1.9], reflectivity: 0.6}
    - {shape: box, size: [3, 1.2, 0.15], position: [0, 0, 3.9], reflectivity: 0.6}
    - {shape: box, size: [2.2, 1.0, 1.4], reflectivity: 0.5}
    - {shape: box, size: [1.2, 1.0, 1.2], position: [0.5, 0, 2.05], reflectivity: 0.5}
  forklift:
    - {shape: box, size: [2.2, 1.2, 1.2], position: [0, 0, 0.1], reflectivity: 0.6}
    - {shape: box, size: [0.2, 0.9, 2.6], position: [1.2, 0, 0], reflectivity: 0.2}
    - {shape: box, size: [1.2, 0.8, 0.9], position: [1.9, 0, 0.2], reflectivity: 0.5}
  worker:
    - {shape: cylinder, size: [0.34, 0.5, 1.5]}
    - {shape: sphere, size: 0.26, position: [0, 0, 1.52]}

objects:
  # Walls and roof
  - {shape: box, size: [60, 0.3, 8], position: [0, -10, 0], count: 2, spacing: [0, 36, 0]}
  - {shape: box, size: [0.3, 36, 8], position: [-30, 8, 0], count: 2, spacing: [60, 0, 0]}
  - {shape: box, size: [60, 36, 0.3], position: [0, 8, 8]}
  - {shape: cylinder, size: [0.6, 0.6, 8], position: [-24, -6.5, 0], count: 5, spacing: [12, 0, 0]}
  - {shape: cylinder, size: [0.6, 0.6, 8], position: [-24, 22.5, 0], count: 5, spacing: [12, 0, 0]}
  # Goods
  - {shape: rack, position: [-15, 4, 0], count: 11, spacing: [3, 0, 0]}
  - {shape: rack, position: [-15, 12, 0], count: 11, spacing: [3, 0, 0]}
  - {shape: rack, position: [-22, -8.3, 0], yaw_deg: 90, count: 11, spacing: [4.3, 0, 0]}
  - {shape: rack, position: [-20, 24.3, 0], yaw_deg: 90, count: 9, spacing: [5.2, 0, 0]}
  - {shape: box, size: [1.2, 0.8, 1.3], position: [-17, -5.6, 0], yaw_deg: 25, count: 6, spacing: [7.3, 0, 0]}
  - {shape: box, size: [1.2, 0.8, 1.6], position: [-13, 2.3, 0], yaw_deg: -20, count: 5, spacing: [6.7, 0, 0]}
  - {shape: box, size: [1.2, 0.8, 1.6], position: [-14, 13.7, 0], yaw_deg: 35, count: 4, spacing: [8.9, 0, 0]}
  - {shape: box, size: [1.2, 1.2, 2], position: [27, -3, 0], count: 4, spacing: [0, 7, 0]}
  - {shape: cylinder, size: [0.6, 0.6, 0.9], position: [-27, 1, 0], count: 6, spacing: [0, 2.5, 0]}
  # Traffic
  - {shape: forklift, path: [[12, -3.5], [-24, -3.5], [-24, 19.5], [24, 19.5], [24, -3.5]], speed: 2.5, loop: true}
  - {shape: worker, path: [[-6, -1.6], [14, -1.6]], speed: 1.2, loop: true}
  - {shape: worker, path: [[12, 17.6], [-12, 17.6]], speed: 1.4, loop: true}
