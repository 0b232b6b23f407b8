"""Whether pixels are one Wishart sample, judged by the first three cumulants of ln|C|."""

import numpy as np
from scipy.special import chdtrc, polygamma

from vbwmm_dask.core.layout import LOG_DET, VALID
from vbwmm_dask.model.wishart import Normaliser, log_det


def log_cumulant(g: Normaliser, order: int, looks: float) -> float:
    """κν = Σᵢ ψ^(ν−1)(L − i), for ν ≥ 2. These do not depend on the mean matrix."""
    return g.n_blocks * float(polygamma(order - 1, looks - np.arange(g.block_size)).sum())


def wishart_p_value(
    g: Normaliser, features: np.ndarray, weights: np.ndarray, looks: float | None = None
) -> float:
    """The chance that a Wishart sample strays as far as these weighted (pixel, feature) do.

    The mean matrix is estimated from them, and so are the looks unless given. That fits the
    first cumulant exactly, and leaves the χ² statistic two degrees of freedom out of three.
    """
    count = weights.sum()
    means = weights @ features / count
    spread = log_det(g.layout, means[:VALID]) - means[LOG_DET]
    freedom = 2 if looks is None else 3
    if looks is None:
        looks = float(g.best_looks(spread))
    centred = features[:, LOG_DET] - means[LOG_DET]
    squares = weights * centred**2 / count
    k2, k3, k4, k5, k6 = (log_cumulant(g, order, looks) for order in range(2, 7))
    gaps = np.array([g.slope(np.array(looks)) - spread, squares.sum() - k2, squares @ centred - k3])
    # The sample cumulants' covariance, times the count. Estimating the mean takes d/L from the
    # first one's variance, which leaves −g″, and does nothing to the rest.
    mixed = k5 + 6 * k2 * k3
    covariance = np.array(
        [
            [-g.curvature(np.array(looks)), k3, k4],
            [k3, k4 + 2 * k2**2, mixed],
            [k4, mixed, k6 + 9 * k2 * k4 + 9 * k3**2 + 6 * k2**3],
        ]
    )
    return float(chdtrc(freedom, count * gaps @ np.linalg.solve(covariance, gaps)))
