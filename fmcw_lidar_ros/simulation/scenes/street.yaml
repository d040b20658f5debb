# An endless street with traffic, parked cars, pedestrians, and signs and towers out to 540 m.
version: 1
repeat: 540
ground_reflectivity: 0.3
vehicle: {position: [0, -1.75, 0], velocity: [8, 0, 0], mount: [1.5, 0, 1.8]}

models:
  car:
    - {shape: box, size: [4.4, 1.8, 0.7], position: [0, 0, 0.25], reflectivity: 0.5}
    - {shape: box, size: [2.4, 1.6, 0.55], position: [-0.2, 0, 0.95], reflectivity: 0.2}
    - {shape: box, size: [4.44, 0.52, 0.12], position: [0, 0, 0.45], reflectivity: 30}  # plates
    - {shape: box, size: [0.6, 1.82, 0.3], position: [1.4, 0, 0], reflectivity: 0.1}
    - {shape: box, size: [0.6, 1.82, 0.3], position: [-1.4, 0, 0], reflectivity: 0.1}
  bus:
    - {shape: box, size: [12, 2.5, 2.9], position: [0, 0, 0.3], reflectivity: 0.6}
  pedestrian:
    - {shape: cylinder, size: [0.3, 0.38, 0.85]}
    - {shape: cylinder, size: [0.34, 0.56, 0.65], position: [0, 0, 0.85]}
    - {shape: sphere, size: 0.26, position: [0, 0, 1.52]}
  tree:
    - {shape: cylinder, size: [0.4, 0.4, 3.2]}
    - {shape: sphere, size: [4, 4, 4.4], position: [0, 0, 2.8], reflectivity: 0.5}
  lamp:
    - {shape: cylinder, size: [0.2, 0.2, 7]}
    - {shape: box, size: [0.3, 2, 0.2], position: [0, -1, 7]}
  gantry:
    - {shape: cylinder, size: [0.4, 0.4, 8], position: [0, 9, 0]}
    - {shape: cylinder, size: [0.4, 0.4, 8], position: [0, -9, 0]}
    - {shape: box, size: [0.4, 18, 0.4], position: [0, 0, 7.6]}
    - {shape: box, size: [0.5, 6, 2.6], position: [0, -3.5, 5.8], reflectivity: 30}

objects:
  # Traffic
  - {shape: car, position: [24, 1.75, 0], velocity: [-11, 0, 0], yaw_deg: 180, count: 9, spacing: [60, 0, 0]}
  - {shape: bus, position: [70, 5.25, 0], velocity: [-7, 0, 0], yaw_deg: 180, count: 3, spacing: [180, 0, 0]}
  - {shape: car, position: [21, -5.25, 0], velocity: [13, 0, 0], count: 12, spacing: [45, 0, 0]}
  - {shape: car, position: [40, 8.2, 0], yaw_deg: 180, count: 10, spacing: [54, 0, 0]}
  - {shape: pedestrian, path: [[16, -7.6], [50, -7.6]], speed: 1.5, loop: true, count: 9, spacing: [60, 0, 0]}
  # Street furniture
  - {shape: tree, position: [12, -11, 0], count: 20, spacing: [27, 0, 0]}
  - {shape: lamp, position: [30, 9.8, 0], count: 15, spacing: [36, 0, 0]}
  - {shape: gantry, position: [150, 0, 0], count: 3, spacing: [180, 0, 0]}
  # Houses, with gaps between them, and towers behind
  - {shape: box, size: [26, 14, 8], position: [30, 22, 0], reflectivity: 0.6, count: 6, spacing: [90, 0, 0]}
  - {shape: box, size: [22, 16, 12], position: [78, 21, 0], reflectivity: 0.6, count: 6, spacing: [90, 0, 0]}
  - {shape: box, size: [24, 14, 7], position: [44, -24, 0], reflectivity: 0.6, count: 5, spacing: [108, 0, 0]}
  - {shape: box, size: [24, 18, 11], position: [98, -24, 0], reflectivity: 0.6, count: 5, spacing: [108, 0, 0]}
  - {shape: box, size: [10, 70, 9], position: [235, 0, 12], reflectivity: 0.8}  # a skyway
  - {shape: box, size: [16, 26, 60], position: [235, 40, 0], reflectivity: 0.8}
  - {shape: box, size: [16, 26, 45], position: [235, -40, 0], reflectivity: 0.8}
  - {shape: box, size: [10, 70, 9], position: [460, 0, 10], reflectivity: 0.8}
  - {shape: box, size: [16, 26, 50], position: [460, 40, 0], reflectivity: 0.8}
  - {shape: box, size: [16, 26, 70], position: [460, -40, 0], reflectivity: 0.8}
