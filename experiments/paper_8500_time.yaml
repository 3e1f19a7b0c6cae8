title: "4c. IEEE 8500: time against size"
estimators: []
procedures:
  update_scaling: {_target_: feederbench.studies.timing.UpdateScaling}
