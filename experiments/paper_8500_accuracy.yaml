title: "4a. IEEE 8500: accuracy"
description: >-
  The primary side with 612 sensors, regulators and capacitors active, and a day of hourly
  synthetic loads.
feeder: {name: ieee8500, primary_only: true}
loads: {minutes: 60}
steps: 24
sensors: {count: 612}
estimators: [forecast, nearest, llse, wls, bayes]
sweep:
  seed: [0, 1]
figures: [error_by_bus, profile, map]
