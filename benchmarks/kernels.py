"""The speed of one VE pass on one core, as ratios of CPU time within this run.

    python -m benchmarks.kernels [DATA]

The default, spatial pass skips the components that have no responsibility in a place, so its speed
depends on the scene. It is timed on a simulated one and, given the folder DATA, on real ones.
Contenders take turns, and each one's best time counts. Features are made before the clock starts.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture
from threadpoolctl import threadpool_limits

import vbwmm_dask as vb
from benchmarks.commands import parser_for, seconds, show_table
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.kernels.features.pipeline import Features, Recipe, compute_features
from vbwmm_dask.kernels.ve_step.interface import Coefficients, Neighbourhood
from vbwmm_dask.kernels.ve_step.passes import Rule, block_labels, block_sums
from vbwmm_dask.model.posterior import Posterior, Prior
from vbwmm_dask.model.wishart import Normaliser
from vbwmm_dask.search.kmeans import group_sums

LAYOUT = Layout("covariance", 3)
RECIPE = Recipe(LAYOUT, LAYOUT, np.eye(LAYOUT.n_planes))
N_COMPONENTS = 32
LOOKS = 8.0
WINDOW = Neighbourhood(radius=2, alpha0=0.1)
SWEEPS = 2
SCENES = ("flevoland/T3", "san-francisco/T3", "sentinel1-floods/spain.tif")
NUMPY_BLOCKS = (1024, 4096, 16384)
SKLEARN_PIXELS = 32768
SKLEARN_ITERATIONS = 4


def numpy_pass(features: np.ndarray, linear: np.ndarray, block: int) -> tuple[np.ndarray, float]:
    """The kernel's sums and entropy, by matrix products on blocks that stay in cache."""
    sums, entropy = np.zeros(linear.shape), 0.0
    for start in range(0, features.shape[1], block):
        pixels = features[:, start : start + block]
        scores = linear @ pixels
        scores -= scores.max(axis=0)
        # As in the kernel, the floor keeps slow denormals away.
        resp = np.exp(np.maximum(scores, -40, out=scores))
        mass = resp.sum(axis=0)
        resp *= 1 / mass
        sums += resp @ pixels.T
        entropy += float(np.log(mass).sum() - np.vdot(resp, scores))
    return sums, entropy


def best_times(contenders: dict[object, Callable[[], object]], repeats: int) -> dict[object, float]:
    best = dict.fromkeys(contenders, math.inf)
    # One round more than asked for, because the first compiles.
    for _ in range(repeats + 1):
        for name, work in contenders.items():
            best[name] = min(best[name], seconds(work, time.thread_time))
    return best


def sklearn_fit(points: np.ndarray, n_iterations: int) -> None:
    mixture = BayesianGaussianMixture(
        n_components=N_COMPONENTS,
        init_params="random_from_data",
        max_iter=n_iterations,
        tol=0,
        random_state=0,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        mixture.fit(points)


def features_with(planes: np.ndarray, recipe: Recipe, halo: int) -> Features:
    reach = (halo + recipe.halo,) * 2
    padded = np.pad(planes, [(0, 0), reach, reach], constant_values=np.nan)
    return compute_features(padded[None], recipe, halo)


def simulated(side: int) -> tuple[np.ndarray, list[Coefficients]]:
    """Planes with a cover for each component, and coefficients without and with texture."""
    scene, truth = vb.simulate(side, n_classes=N_COMPONENTS, looks=LOOKS, random_state=0)
    planes = LAYOUT.to_planes(scene.values)
    features = features_with(planes, RECIPE, 0).plain.pixels.reshape(-1, side**2)
    groups = group_sums(truth.values.ravel() - 1, features.T)
    priors = (Prior(Normaliser(LAYOUT), LOOKS, WINDOW.alpha0, 1.0, True, t) for t in (False, True))
    return planes, [Posterior.from_groups(prior, groups[None]).coefficients() for prior in priors]


def fitted(path: Path) -> tuple[np.ndarray, Recipe, Coefficients]:
    scene = vb.open_scene(path)
    with warnings.catch_warnings(action="ignore"):
        result = vb.VBWMM(n_classes=N_COMPONENTS, max_iter=3).fit(scene)._result
    planes = result.recipe.source_layout.to_planes(scene.values)
    return planes, result.recipe, result.rule.coefficients


def spatial_row(planes: np.ndarray, recipe: Recipe, used: Coefficients, repeats: int) -> list[str]:
    rule = Rule(used, WINDOW, SWEEPS)
    dense, block = replace(rule, dense=True), features_with(planes, recipe, rule.halo)
    contenders = {
        "non-spatial": partial(block_sums, features_with(planes, recipe, 0), Rule(used)),
        "sums": partial(block_sums, block, rule),
        "labels": partial(block_labels, block, rule),
        "dense": partial(block_sums, block, dense),
    }
    plain, *spatial = best_times(contenders, repeats).values()
    labels = block_labels(block, rule)
    same = np.mean((labels == block_labels(block, dense))[labels > 0])
    speeds = (f"{block.n_valid / taken / 1e6:.1f}" for taken in (spatial[0], plain))
    return [str(used.n_classes), *speeds, *(f"{t / plain:.1f}" for t in spatial), f"{same:.3%}"]


def library_rows(planes: np.ndarray, used: Coefficients, repeats: int) -> Iterator[list[str]]:
    block = features_with(planes, RECIPE, 0)
    features = block.plain.pixels.reshape(-1, block.n_valid).copy()
    linear, kernel = used.linear[0].astype(np.float32), partial(block_sums, block, Rule(used))
    blocked = {size: partial(numpy_pass, features, linear, size) for size in NUMPY_BLOCKS}
    points = np.ascontiguousarray(features[:-2, : min(SKLEARN_PIXELS, block.n_valid // 8)].T, float)
    fits = {n: partial(sklearn_fit, points, n) for n in (1, 1 + SKLEARN_ITERATIONS)}

    # The race is fair only if both do the same work.
    sums, (numpy_sums, numpy_entropy) = kernel(), blocked[NUMPY_BLOCKS[0]]()
    np.testing.assert_allclose(numpy_sums, sums.by_class[0], 1e-3, 1e-5 * block.n_valid)
    np.testing.assert_allclose(numpy_entropy, sums.entropy, 1e-3)

    best = best_times({"kernel": kernel} | blocked | fits, repeats)
    # The difference of two fits leaves out scikit-learn's start and its final assignment.
    iteration = (best[1 + SKLEARN_ITERATIONS] - best[1]) / SKLEARN_ITERATIONS
    for name, taken in {
        "vbwmm": best["kernel"],
        "Blocked NumPy float32": min(best[size] for size in blocked),
        "scikit-learn's `BayesianGaussianMixture`": iteration * block.n_valid / len(points),
    }.items():
        yield [name, f"{block.n_valid / taken / 1e6:.2f}", f"{taken / best['kernel']:.1f}"]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("scenes", metavar="DATA", nargs="?", type=Path, help="of the real scenes")
    options = parser.parse_args()
    side, repeats = (128, 0) if options.toy else (1024, 5)
    planes, (plain, textured) = simulated(side)

    def rows() -> Iterator[list[str]]:
        for name in SCENES if options.scenes else ():
            yield [name, *spatial_row(*fitted(options.scenes / name), repeats)]
        yield ["Simulated", *spatial_row(planes, RECIPE, plain, repeats)]
        yield ["Simulated, texture", *spatial_row(planes, RECIPE, textured, repeats)]

    header = ["Scene", "Components", "Spatial, Mpx/s", "Non-spatial, Mpx/s"]
    header += ["Iteration, × non-spatial", "Map, ×", "Dense iteration, ×", "Labels as the dense"]
    with threadpool_limits(1):
        show_table("The spatial pass", header, rows())
        header = ["Program", "Mpx/s", "Time against vbwmm"]
        show_table("The non-spatial pass", header, library_rows(planes, plain, min(repeats, 3)))


if __name__ == "__main__":
    main()
