title: "6. Beyond the paper: sensor count, sensor noise and calibration"
description: Three-phase IEEE 37 with synthetic loads. The count is swept at a noise of 1e-4, and the noise at nine sensors.
feeder: ieee37
estimators: [forecast, nearest, llse, wls, bayes]
cases:
  - {sensors.count: 1, sensors.noise: 1.0e-4}
  - {sensors.count: 2, sensors.noise: 1.0e-4}
  - {sensors.count: 4, sensors.noise: 1.0e-4}
  - {sensors.count: 9, sensors.noise: 1.0e-4}
  - {sensors.count: 18, sensors.noise: 1.0e-4}
  - {sensors.count: 9, sensors.noise: 1.0e-5}
  - {sensors.count: 9, sensors.noise: 1.0e-3}
  - {sensors.count: 9, sensors.noise: 1.0e-2}
sweep:
  seed: [0, 1, 2]
figures: [curves, calibration]
