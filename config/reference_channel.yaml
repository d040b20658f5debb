# A broad laser whose sweep bends anew in each beam, and a reference interferometer that measures it.
# See docs/simulation.md.
/**:
  ros__parameters:
    scene: street
    sensor:
      bandwidth: 2.0e+9
      chirp_duration: 1.0e-5
      sample_rate: 1.25e+8
      linewidth: 1.0e+6
      real_valued: true
      reference_delay: 8.3e-8
    receiver:
      random_nonlinearity: 0.02   # the estimator is not told
    scan:                         # sized for two cores
      rate: 2.0
      columns: 32
      rings: 4
      elevation_deg: [-6.0, 3.0]
    max_range: 140.0              # an FFT of these samples reaches 47 m
