/**:
  ros__parameters:
    version: 1
    sensor:
      modulation: sweep_v1.csv
      chirp_duration: 2.0e-6
      sample_rate: 200.0e+6
    scan.directions: directions_v1.csv
/fmcw_lidar/driver:
  ros__parameters:
    frame_id: front_lidar
/fmcw_lidar/estimator:
  ros__parameters:
    max_range: 150.0
    use_sim_time: true
