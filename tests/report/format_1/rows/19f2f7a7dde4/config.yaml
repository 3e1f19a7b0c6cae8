feeder:
  name: radial
  path: null
  buses: 5
  controls: active
  single_phase: false
  primary_only: false
loads:
  name: synthetic
  path: null
  scale: 1.0
  recorded_share: 1.0
  training_days: 3
  start: null
  minutes: 15
tables:
  encoding: null
  separator: null
  decimal: null
  date_order: null
  timezone: null
  unit: null
  sheet: null
  duplicates: error
  time_column: null
  value_column: null
  ignore: []
forecast:
  _target_: feederbench.forecast.HourlyAverage
variance_ratio: null
source_std: 0.0
sensors:
  count: 1
  buses: null
  placement: spread
  seed: null
  kind: magnitude
  noise: 0.0001
faults:
  kind: none
  count: 1
  size: 0.05
  impedance: 0.0
  tap: 0.0
steps: 3
calibration_steps: 0
seed: 0
placement:
  spread:
    _target_: feederbench.sensors.SpreadPlacement
estimators:
- forecast
estimator:
  forecast:
    _target_: feederbench.estimators.Forecast
