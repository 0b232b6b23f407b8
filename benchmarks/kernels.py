"""The speed of one VE pass on one core, as ratios within this run.

    python benchmarks/kernels.py

All contenders take the same simulated 3×3 matrices and 16 classes. They take turns, and each
one's best time counts. Features are made before the clock starts.
"""

from __future__ import annotations

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture
from threadpoolctl import threadpool_limits

import vbwmm_dask as vb
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.features import Features, Recipe, compute_features
from vbwmm_dask.kernels.passes import Rule, block_sums
from vbwmm_dask.kernels.tile import Neighbourhood
from vbwmm_dask.model.posterior import Posterior, Prior
from vbwmm_dask.model.wishart import Normaliser
from vbwmm_dask.search.kmeans import group_sums

LAYOUT = Layout("covariance", 3)
N_CLASSES = 16
LOOKS = 8.0
WINDOW = Neighbourhood(radius=2, alpha0=0.1)
SWEEPS = 2
NUMPY_BLOCKS = (1024, 4096, 16384)
SKLEARN_PIXELS = 65536
SKLEARN_ITERATIONS = 4
# The slower contender, the faster one, and the target for the ratio of their times.
RATIOS = (
    ("NumPy float32", "global", "at least", 4),
    ("scikit-learn", "global", "at least", 60),
    ("spatial", "global", "at most", 8),
    ("textured global", "global", "at most", 1.6),
    ("textured spatial", "spatial", "at most", 1.6),
)


def numpy_pass(features: np.ndarray, linear: np.ndarray, block: int) -> tuple[np.ndarray, float]:
    """The kernel's sums and entropy, by matrix products on blocks that stay in cache."""
    sums, entropy = np.zeros(linear.shape), 0.0
    for start in range(0, features.shape[1], block):
        pixels = features[:, start : start + block]
        scores = linear @ pixels
        scores -= scores.max(axis=0)
        # As in the kernel, the floor keeps slow denormals away.
        shares = np.exp(np.maximum(scores, -40, out=scores))
        mass = shares.sum(axis=0)
        shares *= 1 / mass
        sums += shares @ pixels.T
        entropy += float(np.log(mass).sum() - np.vdot(shares, scores))
    return sums, entropy


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def sklearn_fit(points: np.ndarray, n_iterations: int) -> None:
    mixture = BayesianGaussianMixture(
        n_components=N_CLASSES,
        init_params="random_from_data",
        max_iter=n_iterations,
        tol=0,
        random_state=0,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        mixture.fit(points)


def features_with(planes: np.ndarray, halo: int) -> Features:
    padded = np.pad(planes, [(0, 0), (halo, halo), (halo, halo)], mode="reflect")
    return compute_features(padded, Recipe(LAYOUT, LAYOUT, np.eye(LAYOUT.n_planes)), halo)


def kernel_pass(
    planes: np.ndarray, groups: np.ndarray, *, spatial: bool, textured: bool
) -> partial:
    prior = Prior(Normaliser(LAYOUT), LOOKS, WINDOW.alpha0, 1.0, spatial, textured)
    coefficients = Posterior.from_groups(prior, groups).coefficients()
    rule = Rule(coefficients, WINDOW, SWEEPS) if spatial else Rule(coefficients)
    return partial(block_sums, features_with(planes, rule.halo), rule)


def measure(side: int, repeats: int) -> dict[str, float]:
    """Seconds per pixel of each contender."""
    scene, truth = vb.simulate(side, n_classes=N_CLASSES, looks=LOOKS)
    planes = LAYOUT.to_planes(scene.values)
    features = features_with(planes, 0).plain.pixels.reshape(-1, side**2).copy()
    groups = group_sums(truth.values.ravel() - 1, features.T)
    kernels = {
        "global": kernel_pass(planes, groups, spatial=False, textured=False),
        "spatial": kernel_pass(planes, groups, spatial=True, textured=False),
        "textured global": kernel_pass(planes, groups, spatial=False, textured=True),
        "textured spatial": kernel_pass(planes, groups, spatial=True, textured=True),
    }
    linear = kernels["global"].args[1].coefficients.linear.astype(np.float32)
    blocked = {size: partial(numpy_pass, features, linear, size) for size in NUMPY_BLOCKS}
    points = np.ascontiguousarray(features[:-2, :SKLEARN_PIXELS].T, float)
    fits = {n: partial(sklearn_fit, points, n) for n in (1, 1 + SKLEARN_ITERATIONS)}

    # The race is fair only if both do the same work.
    sums, (numpy_sums, numpy_entropy) = kernels["global"](), blocked[NUMPY_BLOCKS[0]]()
    np.testing.assert_allclose(numpy_sums, sums.by_class, 1e-3, 1e-5 * side**2)
    np.testing.assert_allclose(numpy_entropy, sums.entropy, 1e-3)

    contenders = [*kernels.values(), *blocked.values(), *fits.values()]
    best = dict.fromkeys(contenders, math.inf)
    # One round more than asked for, because the first compiles.
    for _ in range(repeats + 1):
        for work in contenders:
            best[work] = min(best[work], seconds(work))
    # The difference of two fits leaves out scikit-learn's start and its final assignment.
    iterations = best[fits[1 + SKLEARN_ITERATIONS]] - best[fits[1]]
    return {name: best[work] / side**2 for name, work in kernels.items()} | {
        "NumPy float32": min(best[work] for work in blocked.values()) / side**2,
        "scikit-learn": iterations / SKLEARN_ITERATIONS / len(points),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=1024, help="the block's side in pixels")
    parser.add_argument("--repeats", type=int, default=7, help="timings of each contender")
    options = parser.parse_args()
    with threadpool_limits(1):
        times = measure(options.side, options.repeats)

    print("| Pass | Million pixels a second |\n|---|---|")
    for name, per_pixel in times.items():
        print(f"| {name} | {1e-6 / per_pixel:.2f} |")
    print("\n| Ratio of times | Measured | Target | Met |\n|---|---|---|---|")
    for slow, fast, relation, target in RATIOS:
        ratio = times[slow] / times[fast]
        met = ratio >= target if relation == "at least" else ratio <= target
        print(f"| {slow} / {fast} | {ratio:.2f} | {relation} {target} | {'yes' if met else 'no'} |")


if __name__ == "__main__":
    main()
