import numpy as np
import pytest
from scipy import integrate, stats

from feederbench.errors import InputError
from feederbench.metrics import coverage, forecast_scores, node_rmse, voltage_scores


@pytest.mark.parametrize(("actual", "mean", "std"), [(0, 0, 1), (3, 1, 0.5), (-2, 5, 4)])
def test_crps_equals_the_integral_that_defines_it(actual, mean, std):
    belief = stats.norm(mean, std)
    below = integrate.quad(lambda x: belief.cdf(x) ** 2, -np.inf, actual)[0]
    above = integrate.quad(lambda x: belief.sf(x) ** 2, actual, np.inf)[0]
    scores = forecast_scores(*np.array([[actual], [mean], [std]], dtype=float))
    assert scores.crps == pytest.approx(below + above)


def test_crps_of_a_certain_forecast_is_the_absolute_error():
    assert forecast_scores(np.array([1.0, 5.0]), np.array([2.0, 2.0]), np.zeros(2)).crps == 2


def test_forecast_scores_leave_out_what_was_not_recorded():
    scores = forecast_scores(np.array([1, np.nan, 4]), np.array([1, 99, 0]), np.ones(3))
    assert (scores.rmse, scores.coverage_95) == (pytest.approx(8**0.5), 0.5)


def test_voltage_scores_by_hand():
    truth, estimate = np.zeros((2, 3)), np.array([[3.0, 4, 100], [0, -5, 100]])
    scores = voltage_scores(truth, estimate, np.full(3, 2.1), mask=np.array([True, True, False]))
    assert scores.armse == pytest.approx(5)
    assert scores.rmse == pytest.approx(5 / 2**0.5)
    assert (scores.max_error, scores.coverage_95) == (5, 0.75)
    assert node_rmse(truth, estimate) == pytest.approx([4.5**0.5, 20.5**0.5, 100])


def test_scores_that_do_not_exist_are_nan():
    ones = np.ones((2, 2))
    assert np.isnan(voltage_scores(ones, ones).coverage_95)
    assert np.isnan(voltage_scores(ones, ones, ones, mask=np.zeros(2, bool)).rmse)
    assert np.isnan(voltage_scores(ones, ones * [1, np.nan], ones).rmse)


def test_coverage_of_gaussian_errors_is_nominal():
    std = np.linspace(0.1, 3, 50)
    errors = std * np.random.default_rng(0).standard_normal((2000, 50))
    levels = [0.5, 0.8, 0.95]
    assert coverage(0 * errors, errors, std, levels=levels) == pytest.approx(levels, abs=0.005)


def test_shapes_and_levels_are_checked():
    with pytest.raises(InputError, match="shape"):
        voltage_scores(np.ones((2, 3)), np.ones(3))
    with pytest.raises(InputError, match="between 0 and 1"):
        coverage(np.ones(3), np.ones(3), np.ones(3), levels=[95])
