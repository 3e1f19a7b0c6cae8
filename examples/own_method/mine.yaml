title: My methods against feederbench's
estimators: [forecast, bayes, mean_shift]
estimator:
  mean_shift: {_target_: my_methods.MeanShift, gain: 0.9}
placement:
  farthest: {_target_: my_methods.Farthest}
forecast: my_methods.Constant
steps: 24
sweep:
  sensors.placement: [spread, farthest]
