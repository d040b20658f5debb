# A scan of 43,200 beams, for pictures. It is too dense to simulate in real time on two cores.
/**:
  ros__parameters:
    scan:
      columns: 360
      rings: 120
      azimuth_deg: [-30.0, 30.0]
      elevation_deg: [-10.0, 12.0]
