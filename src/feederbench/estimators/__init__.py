"""Voltage estimators, and the contract that they and users' own methods keep."""

from feederbench.estimators.base import Estimate, Estimator
from feederbench.estimators.bayes import Bayes
from feederbench.estimators.forecast import Forecast
from feederbench.estimators.llse import LLSE
from feederbench.estimators.nearest import Nearest
from feederbench.estimators.wls import WLS

__all__ = ["LLSE", "WLS", "Bayes", "Estimate", "Estimator", "Forecast", "Nearest"]
