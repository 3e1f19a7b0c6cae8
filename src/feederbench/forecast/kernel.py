"""The covariance function that all loads share. This is the only module that imports torch."""

import threading

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from scipy.optimize import minimize

from feederbench.arrays import Floats
from feederbench.forecast import features as f

ITERATIONS = 12
_LEVEL = 1.0  # the prior variance of a series' constant term
_CHUNK = 2048
# gpytorch flips process-wide switches while it evaluates a kernel, so threads take turns.
_LOCK = threading.Lock()


def _log_scale() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)


def _matern(columns: list[int], length: float, nu: float = 1.5) -> Kernel:
    kernel = MaternKernel(nu, active_dims=columns, lengthscale_constraint=_log_scale()).double()
    return kernel.initialize(lengthscale=length)


def _rbf(columns: list[int], *lengths: float) -> Kernel:
    kernel = RBFKernel(
        ard_num_dims=len(lengths), active_dims=columns, lengthscale_constraint=_log_scale()
    ).double()
    return kernel.initialize(lengthscale=torch.tensor(lengths, dtype=torch.float64))


def _scaled(kernel: Kernel, variance: float) -> Kernel:
    scaled = ScaleKernel(kernel, outputscale_constraint=_log_scale()).double()
    return scaled.initialize(outputscale=variance)


def _linear(columns: list[int], variance: float) -> Kernel:
    kernel = LinearKernel(active_dims=columns, variance_constraint=_log_scale()).double()
    return kernel.initialize(variance=variance)


class LoadKernel(torch.nn.Module):
    """A daily shape that varies with the type of day, the season and the weather.

    The linear terms are the basis mean with its Gaussian weights integrated out. The values given
    here are where the fit starts, and the medians of log-normal priors.
    """

    def __init__(self) -> None:
        super().__init__()
        self.daily = _matern(f.CLOCK, 0.7)
        self.modulations = torch.nn.ModuleList(
            [
                _scaled(_rbf(f.BUSINESS + f.WEEKDAY, 1.5, 8, 8), 0.2),
                _scaled(_matern(f.ELAPSED, 40, nu=0.5), 0.1),
            ]
        )
        self.terms = torch.nn.ModuleList(
            [
                _scaled(_matern(f.ELAPSED, 20, nu=0.5), 0.05),
                _scaled(_rbf(f.OUTDOORS + f.CLOCK, 2, 6, 2, 2), 0.1),
                _linear(f.OUTDOORS, 0.01),
                _linear(f.BUSINESS + f.WEEKDAY + f.MONTH + f.DST + f.MINUTE, 0.002),
            ]
        )
        # Noise that lasts for hours. Without it, the terms above would chase single days.
        self.spells = _scaled(_matern(f.ELAPSED, 0.2, nu=0.5), 0.2)
        self.log_noise = torch.nn.Parameter(torch.tensor(-1.2, dtype=torch.float64))

    def forward(self, a: torch.Tensor, b: torch.Tensor, diag: bool = False) -> torch.Tensor:
        def dense(kernel: Kernel) -> torch.Tensor:
            return kernel(a, b, diag=diag).to_dense()

        shape = dense(self.daily) * sum(map(dense, self.modulations))
        return _LEVEL + shape + sum(map(dense, self.terms))

    def loss(self, x: torch.Tensor, days: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """Return the negative log marginal likelihood of independent (T, K) series, summed."""
        noise = self.log_noise.exp() * torch.eye(len(x), dtype=torch.float64)
        covariance = self(x, x) + self.spells(days).to_dense() + noise
        with torch.no_grad():
            factor = torch.linalg.cholesky(covariance)
            solved = torch.cholesky_solve(y, factor)
            value = 0.5 * (y * solved).sum() + y.shape[1] * factor.diagonal().log().sum()
            slope = 0.5 * (y.shape[1] * torch.cholesky_inverse(factor) - solved @ solved.T)
        # The gradient is known in closed form, which spares differentiating the factorisation.
        return value + (slope * (covariance - covariance.detach())).sum()

    def fit(self, x: Floats, days: Floats, y: Floats) -> None:
        """Find the most probable hyperparameters for (T, K) series at inputs `x` and `days`."""
        data = [torch.tensor(array) for array in (x, days[:, None], y)]
        parameters = list(self.parameters())
        start = torch.nn.utils.parameters_to_vector(parameters).detach()
        # Loads on one feeder are far from independent, so together they count as only a few.
        weight = min(y.shape[1], 8) / y.shape[1]

        def objective(offset: Floats) -> tuple[float, Floats]:
            torch.nn.utils.vector_to_parameters(start + torch.tensor(offset), parameters)
            loss = weight * self.loss(*data)
            slope = torch.cat([part.ravel() for part in torch.autograd.grad(loss, parameters)])
            return loss.item() + offset @ offset / 2, slope.numpy() + offset

        with _LOCK, torch.enable_grad():
            best = minimize(
                objective,
                np.zeros(len(start)),
                jac=True,
                method="L-BFGS-B",
                bounds=[(-4, 4)] * len(start),
                options={"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS},
            )
        # Rounding keeps the last bits, which depend on the thread count, out of what follows.
        torch.nn.utils.vector_to_parameters(start + torch.tensor(best.x.round(2)), parameters)

    def covariance(self, a: Floats, b: Floats) -> Floats:
        """Return the (len(a), len(b)) prior covariance of the signal."""
        with _LOCK, torch.no_grad():
            blocks = [self(rows, torch.tensor(b)) for rows in torch.tensor(a).split(_CHUNK)]
        return torch.cat(blocks).numpy()

    def variance(self, x: Floats) -> Floats:
        """Return the (len(x),) prior variance of the signal."""
        with _LOCK, torch.no_grad():
            return self(torch.tensor(x), torch.tensor(x), diag=True).numpy()
