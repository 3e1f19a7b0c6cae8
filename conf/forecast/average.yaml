_target_: feederbench.forecast.HourlyAverage
