title: 2. Single-phase IEEE 37, against WLS
description: >-
  The balanced equivalent, synthetic loads, and ten PMUs that are exact, as in the paper.
  wls_paper has the paper's flat start with
  noise, and wls is the best set-up that we can build.
feeder: {name: ieee37, single_phase: true}
sensors: {count: 10, kind: phasor, noise: 0}
estimators: [forecast, llse, wls_paper, wls, bayes]
sweep:
  variance_ratio: [0.1, 0.2, 0.3, 0.4, 0.5]
  seed: [0, 1, 2]
figures: [error_by_bus, profile, curves]
