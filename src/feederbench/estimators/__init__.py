"""Voltage estimators, and the contract that they and users' own methods keep."""

from feederbench.estimators.base import Estimate, Estimator
from feederbench.estimators.bayes import Bayes
from feederbench.estimators.forecast import Forecast

__all__ = ["Bayes", "Estimate", "Estimator", "Forecast"]
