study:
  feeder:
    name: radial
    buses: 5
  loads:
    name: synthetic
    training_days: 3
  forecast:
    _target_: feederbench.forecast.HourlyAverage
  steps: 3
  seed: 0
  variance_ratio: null
  sensors:
    count: 1
    placement: spread
    noise: 0.0001
  estimators:
  - forecast
  - bayes
  estimator:
    forecast:
      _target_: feederbench.estimators.Forecast
    nearest:
      _target_: feederbench.estimators.Nearest
    llse:
      _target_: feederbench.estimators.LLSE
    bayes:
      _target_: feederbench.estimators.Bayes
    wls:
      _target_: feederbench.estimators.WLS
    wls_paper:
      _target_: feederbench.estimators.WLS
      setup: paper
  placement:
    spread:
      _target_: feederbench.sensors.SpreadPlacement
    random:
      _target_: feederbench.sensors.RandomPlacement
    greedy:
      _target_: feederbench.sensors.GreedyPlacement
  sweep:
    feeder:
    - radial
    feeder.buses:
    - 5
    steps:
    - 3
    forecast:
    - average
    loads.training_days:
    - 3
    sensors.count:
    - 1
    - 2
    estimators:
    - - forecast
      - bayes
