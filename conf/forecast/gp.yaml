# Options: features, lags, country.
_target_: feederbench.forecast.GaussianProcess
