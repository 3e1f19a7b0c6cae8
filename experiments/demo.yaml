title: A first study
description: >-
  The IEEE 37-node feeder and a synthetic low-voltage one, under a day of synthetic household loads.
  A variance ratio of null takes the series itself as the truth.
estimators: [forecast, nearest, llse, bayes]
sweep:
  feeder: [ieee37, lv142]
  sensors.count: [2, 5, 9]
  variance_ratio: [0.1, 0.3, null]
