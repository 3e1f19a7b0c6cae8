# The defaults of `feederbench run`. Its schema is run.py, and docs/configuration.md has every key.
defaults:
  - feeder: ieee37
  - loads: synthetic
  - forecast: gp
  - runner: local
  - _self_

steps: 96
seed: 0
variance_ratio: null

sensors:
  count: 5
  placement: spread
  noise: 1.0e-4

estimators: [forecast, nearest, llse, bayes]

# What the names in `estimators` and `sensors.placement` stand for. Options go beside `_target_`.
estimator:
  forecast: {_target_: feederbench.estimators.Forecast}
  nearest: {_target_: feederbench.estimators.Nearest}
  llse: {_target_: feederbench.estimators.LLSE}
  bayes: {_target_: feederbench.estimators.Bayes}
  wls: {_target_: feederbench.estimators.WLS}
  wls_paper: {_target_: feederbench.estimators.WLS, setup: paper}
placement:
  spread: {_target_: feederbench.sensors.SpreadPlacement}
  random: {_target_: feederbench.sensors.RandomPlacement}
  greedy: {_target_: feederbench.sensors.GreedyPlacement}
