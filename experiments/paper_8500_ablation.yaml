defaults: [paper_8500_accuracy, _self_]
title: "4b. IEEE 8500: from llse to bayes"
description: >-
  Each line adds one thing to the line above it. The plain update is bayes with its four additions
  off; unlike llse it does not anchor a node at its nearest sensor. None of these sets readings aside.
estimators: [forecast, llse, plain update, with noise, with Jacobian, with controls, with correlation]
estimator:
  plain update:
    {_target_: feederbench.estimators.Bayes, bad_data: false, noise: false, jacobian: false, controls: false, correlation: false}
  with noise:
    {_target_: feederbench.estimators.Bayes, bad_data: false, jacobian: false, controls: false, correlation: false}
  with Jacobian:
    {_target_: feederbench.estimators.Bayes, bad_data: false, controls: false, correlation: false}
  with controls:
    {_target_: feederbench.estimators.Bayes, bad_data: false, correlation: false}
  with correlation:
    {_target_: feederbench.estimators.Bayes, bad_data: false}
figures: [ranking]
