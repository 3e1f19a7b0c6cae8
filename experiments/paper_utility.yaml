title: 5. The utility test, on a synthetic stand-in
description: >-
  A balanced single-phase model of the unbalanced, synthetic lv142, at 1-minute steps. Twelve of its
  34 homes are metered, the rest share the residual equally, and there are two sensors. The model
  does not know which phase a home is on, and no estimator's error bars allow for that.
estimators: []
procedures:
  utility: {_target_: feederbench.studies.utility.Utility}
