# The paper's sweep into one balanced detector, with no Q channel. See docs/simulation.md.
/**:
  ros__parameters:
    scene: street
    sensor:
      real_valued: true
    scan:                 # sized for two cores
      rate: 3.0
      columns: 64
      rings: 16
    max_range: 290.0      # an FFT of these samples reaches 60 m
