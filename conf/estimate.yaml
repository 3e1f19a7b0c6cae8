# The defaults of `feederbench estimate`. Its schema is estimate.py, and docs/your-feeder.md has
# every key.
defaults:
  - feeder: null
  - forecast: gp
  - _self_

out: results/estimate

# Options go beside `_target_`.
estimator: {_target_: feederbench.estimators.Bayes}
