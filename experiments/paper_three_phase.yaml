title: 3. Three-phase IEEE 37
description: >-
  Nine sensors, the regulator active, and two days of synthetic loads with 10% of homes recorded.
  The feeder is three-wire delta, so its first phase is the line-to-line voltage ab.
feeder: ieee37
loads: {recorded_share: 0.1}
steps: 192
sensors: {count: 9}
estimators: [forecast, llse, wls, bayes]
sweep:
  seed: [0, 1, 2]
figures: [error_by_bus, profile, map]
procedures:
  update_time: {_target_: feederbench.studies.timing.UpdateTime}
