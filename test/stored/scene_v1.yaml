version: 1
ground_reflectivity: 0.2
repeat: 300
scan: {rate: 5, columns: 3, rings: 1, azimuth_deg: [-90, 90], elevation_deg: [0, 0]}
vehicle:
  path: [[0, 0], [20, 0], [20, 20]]
  speed: [2, 1]
  turn_time: 3
  mount: [0.5, 0, 1]
models:
  post:
    - {shape: cylinder, size: [1, 1, 2], reflectivity: 0.5}
    - {shape: sphere, size: 1, position: [0, 0, 2]}
objects:
  - {shape: post, position: [0.5, -6, 0], count: 2, spacing: [0, -4, 0]}
  - {shape: box, size: [4, 2, 3], position: [31.5, 0, 0], yaw_deg: 90, velocity: [1.5, 0, 0]}
  - {shape: sphere, size: 2, path: [[0.5, 9, 0], [0.5, 19, 0]], speed: 1, loop: true, yaw_rate_deg: 5}
