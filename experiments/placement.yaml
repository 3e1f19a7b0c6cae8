title: Greedy, spread and random sensors
description: >-
  The error of bayes against OpenDSS for each rule of placement, with synthetic loads. Each seed
  draws other loads, and another random placement.
estimators: [bayes]
steps: 48
loads: {minutes: 30}
sweep:
  feeder: [ieee37, lv142]
  sensors.placement: [greedy, spread, random]
  sensors.count: [1, 2, 5, 10]
  seed: [0, 1, 2, 3, 4]
