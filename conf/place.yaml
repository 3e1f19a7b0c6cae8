# The defaults of `feederbench place`. Its schema is place.py, and docs/placement.md has every key.
defaults:
  - feeder: null
  - forecast: gp
  - _self_

out: results/place
