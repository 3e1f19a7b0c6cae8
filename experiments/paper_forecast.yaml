title: 1. A load forecast
description: >-
  A week of an aggregate of synthetic homes, forecast from calendar features alone. Only 10% of the
  homes are recorded in the history, and the rest are imputed.
feeder: ieee37
loads: {recorded_share: 0.1}
forecast: {features: [calendar]}
steps: 672
sensors: {count: 0}
estimators: [forecast]
figures: [forecast]
