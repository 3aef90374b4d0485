"""Corrects the quadratic model by what the learned step fails to predict of the cost.

Along a pair's difference d, at its offset s from the centre, the cost's slope misses the model's
by d·(e + S s), up to third order. Here e is the error of the model's gradient, and S is the
curvature of the dynamics, which a linearised step cannot have. Both are found by Gaussian
regression. So the model tends to the true gradient as the probes come to span the controls,
even for a simulator whose states do not determine their own future.
"""

from itertools import product

import numpy as np
from scipy.linalg import solve_triangular

from aml_enopt.arrays import Array
from aml_enopt.surrogates.state.local_cost import Quadratic


def correct(
    model: Quadratic, radius: float, directions: Array, offsets: Array, spreads: Array, misses: Array
) -> Quadratic:
    """Rows are pairs: their unit `directions`, `offsets` and sizes, and the slopes that the model `misses`."""
    if not misses.any():
        return model
    # e and S are kept small in the norm of the Hessian, in which errors cost the same in all directions.
    metric = model.factor(1e-3 * np.abs(model.gradient).mean() / radius)
    d, s = directions @ metric, offsets @ metric
    lengths = np.linalg.norm(d, axis=1)
    d, misses, spreads = d / lengths[:, None], misses / lengths, spreads * lengths
    distances = np.hypot(np.linalg.norm(s, axis=1), spreads / 4)
    cross = d @ s.T
    linear = d @ d.T
    curved = (linear * (s @ s.T) + cross * cross.T) / 2
    typical = np.median(distances)
    misses = misses / (unit := np.abs(misses).max())
    best = np.inf
    for curvature, cubic, noise in product(
        typical**-2 * 100.0 ** np.arange(-3, 5), (1e-3, 1e-1, 10), (1e-8, 1e-4, 1e-1, 10)
    ):
        rest = noise + curvature * distances**2 * (1e-8 + cubic * (distances / distances.max()) ** 2)
        covariance = linear + curvature * curved + np.diag(rest)
        factor = np.linalg.cholesky(covariance)
        white = solve_triangular(factor, misses, lower=True, check_finite=False)
        misfit = misses.size * np.log(white @ white) + 2 * np.log(factor.diagonal()).sum()
        if misfit < best:
            best, chosen = misfit, curvature
            shares = unit * solve_triangular(factor, white, lower=True, trans=1)
    half = (d @ metric.T).T * (chosen * shares / 2) @ (s @ metric.T)
    return Quadratic(model.gradient + metric @ (shares @ d), model.hessian + half + half.T)
