"""Accuracy with default options, as Markdown tables.

python -m benchmarks.accuracy DATA [--parts suite intensity naming suggested texture ...]
"""

import time
import warnings
from functools import cache
from itertools import cycle
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

import vbwmm_dask as vb
from benchmarks.commands import parser_for, show_table
from benchmarks.naming import BOXCAR, COUNTS, five_a_cover, score_naming, suggested_and_random
from benchmarks.suite import (
    CASES,
    FIRST_SUITE,
    INTENSITY_SUITE,
    cover_scores,
    load,
    model_scores,
    scores_of,
)
from vbwmm_dask.io.attributes import layout_of
from vbwmm_dask.model.wishart import log_coordinates

SEEDS = range(8)
TEXTURE = {"texture": True}
FITTED_PIXELS = 10_000
KMEANS_CLASSES = 8


def span(values, digits=1):
    low, high = (f"{value:.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low}–{high}"


def with_means(rows):
    """Rows of a name and numbers, then their means over the cases that have each."""
    seen = []
    for name, *numbers in rows:
        seen.append(numbers)
        yield name, *("–" if np.isnan(number) else f"{number:.1f}" for number in numbers)
    yield "**Mean**", *(f"**{number:.1f}**" for number in np.nanmean(seen, axis=0))


@cache
def fits(data, name, seeds):
    scene = load(data, name)[0]
    return [vb.VBWMM(random_state=seed).fit(scene) for seed in seeds]


def boxcar_maps(scene, make, seeds):
    """For each seed, the map of `make(seed)` on the matrix logarithms of a boxcar, of all dates."""
    layout = layout_of(scene)
    planes = layout.to_planes(scene.values, np.float64)
    planes = planes.reshape(layout.n_planes, -1, *planes.shape[-2:])
    valid = np.isfinite(planes).all(axis=(0, 1)) & (planes[layout.diagonal].min(axis=(0, 1)) > 0)
    sums = uniform_filter(np.where(valid, planes, 0), (1, 1, BOXCAR, BOXCAR))[..., valid]
    means = (sums / uniform_filter(valid * 1.0, BOXCAR)[valid]).T
    points = log_coordinates(layout, means.reshape(-1, layout.n_planes)).reshape(len(means), -1)
    for seed in seeds:
        chosen = np.random.default_rng(seed).choice(len(points), FITTED_PIXELS)
        labels = np.zeros(valid.shape, np.uint8)
        labels[valid] = make(seed).fit(points[chosen]).predict(points) + 1
        yield labels


def gaussian_mixture(scene, truth, n_classes, seeds):
    maps = boxcar_maps(scene, lambda seed: GaussianMixture(n_classes, random_state=seed), seeds)
    return np.mean([100 * vb.evaluate(labels, truth).accuracy for labels in maps])


def kmeans_maps(scene, seeds):
    return boxcar_maps(scene, lambda seed: KMeans(KMEANS_CLASSES, random_state=seed), seeds)


def h_a_alpha(scene, truth):
    if not layout_of(scene).has_phase:
        return np.nan, np.nan, np.nan
    labels = vb.HAlphaWishart(anisotropy=True, filter="boxcar:5").fit_predict(scene)
    scores = vb.evaluate(labels, truth)
    return 100 * scores.accuracy, 100 * scores.purity, scores.n_clusters


def suite_table(data, cases, seeds):
    def rows():
        for name in cases:
            (scene, truth), n = load(data, name), CASES[name].n_covers
            runs = np.array([model_scores(m, scene, truth, n) for m in fits(data, name, seeds)])
            at_count, *automatic = runs.mean(axis=0)
            mixture = gaussian_mixture(scene, truth, n, seeds)
            baseline = h_a_alpha(scene, truth)
            yield f"{name} ({n})", at_count, np.ptp(runs[:, 0]), mixture, *automatic, *baseline

    header = ["Case (covers)", "At that count: accuracy", "range", "Gaussian mixture"]
    header += ["No options: accuracy", "purity", "classes", "H/A/α: accuracy", "purity", "classes"]
    show_table("The first suite", header, with_means(rows()))


def intensity_table(data, cases, seeds):
    def rows():
        for name in INTENSITY_SUITE if cases[1:] else ["shore"]:
            scene, truth = load(data, name)
            maps = [model.predict(scene).values for model in fits(data, name, seeds)]
            own, others = (
                [cover_scores(m, truth) for m in made] for made in (maps, kmeans_maps(scene, seeds))
            )
            recalls = np.array(own)[:, 0]
            yield name, *np.mean(own, axis=0), recalls.min(), *np.mean(others, axis=0)[:2]

    header = ["Case", "Cover recall", "purity", "classes", "recall of the worst seed"]
    header += [f"k-means, {KMEANS_CLASSES} classes: cover recall", "purity"]
    show_table("The intensity suite", header, with_means(rows()))


def texture_table(data, cases, seeds):
    def rows():
        for name in cases:
            case = *load(data, name), CASES[name].n_covers
            yield name, *np.mean([scores_of(*case, random_state=s, **TEXTURE) for s in seeds], 0)

    header = ["Case", "At the count: accuracy", "No options: accuracy", "purity", "classes"]
    show_table("With texture", header, with_means(rows()))


def naming_table(data, cases, seeds):
    def rows():
        for name in cases:
            scene, truth = load(data, name)
            yield name, *score_naming(fits(data, name, seeds), scene, truth, five_a_cover)

    show_table("Named from examples", ["Case", "Examples", "Random forest"], with_means(rows()))


def suggested_table(data, cases, seeds):
    def row(name):
        return name, *score_naming(fits(data, name, seeds), *load(data, name), suggested_and_random)

    kinds = "suggested", "forest", "random", "forest"
    header = ["Case", *(f"{count}: {kind}" for count in COUNTS for kind in kinds)]
    for suite in (cases, INTENSITY_SUITE) if cases[1:] else (cases,):
        show_table("Named from suggested points", header, with_means(map(row, suite)))


def large_table(data, cases, seeds):
    """The search sees all of Flevoland, and a twelfth of it tiled."""
    name, side = ("flevoland", 4) if "flevoland" in cases else (cases[0], 2)
    scene, truth = load(data, name)

    def row(n_tiles):
        tiled = np.tile(scene.values, (n_tiles, n_tiles, 1, 1))
        tiled = xr.DataArray(tiled, dims=scene.dims, attrs={"basis": scene.attrs["basis"]})
        runs = []
        for seed in seeds:
            times = {}
            model = vb.VBWMM(random_state=seed)
            model.fit(tiled, progress=lambda step, at=times: at.update({step: time.perf_counter()}))
            search = [when for step, when in times.items() if step.stage == "search"]
            scores = [
                100 * vb.evaluate(own.predict(scene), truth).accuracy
                for own in (model.cut(CASES[name].n_covers), model)
            ]
            runs.append([*scores, model.n_classes_, model.n_iter_, np.ptp(search)])
        return f"{name} {n_tiles}×{n_tiles}", *(f"{v:.1f}" for v in np.mean(runs, axis=0))

    header = ["Scene", "At the count", "No options", "Classes", "Iterations", "Search (s)"]
    show_table("From a sample", header, map(row, (1, side)))


def simulated_row(name, cases, **options):
    right, accuracies = 0, []
    for case, seed in zip(cases, cycle(SEEDS)):
        scene, truth = vb.simulate(**case)
        scene = scene.persist()
        model = vb.VBWMM(random_state=seed, **options).fit(scene)
        right += model.n_classes_ == case["n_classes"]
        accuracies.append(100 * vb.evaluate(model.predict(scene), truth).accuracy)
    print(f"| {name} | {right} of {len(cases)} | {span(accuracies, 2)} |", flush=True)


def random_cases(seeds, **fixed):
    cases = []
    for seed in seeds:
        random = np.random.default_rng(seed)
        drawn = {
            "n_classes": int(random.integers(2, 13)),
            "looks": float(np.exp(random.uniform(np.log(4), np.log(30)))),
            "field_size": int(random.choice([24, 40, 64])),
        }
        cases.append({"shape": 400, "random_state": seed} | drawn | fixed)
    return cases


def simulated_table(data, cases, seeds):
    print("\n## Simulated\n\n| Simulated scenes | True count | Accuracy |\n|---|---|---|")
    drawn = random_cases(range(100, 124 if seeds[1:] else 101))
    simulated_row("2 to 12 classes, 4 to 30 looks", drawn)
    if not seeds[1:]:
        return
    simulated_row("The same, `spatial=False`", random_cases(range(200, 208)), spatial=False)
    simulated_row("Two intensities", random_cases(range(220, 244), dim=2, intensity=True))
    simulated_row("Single look", random_cases(range(240, 256), looks=1))
    simulated_row(
        "Textured (λ = 5), `texture=True`", random_cases(range(260, 276), texture=5), **TEXTURE
    )
    simulated_row("One class", random_cases(range(300, 308), n_classes=1))
    rare = {"n_classes": 5, "rare_share": 0.001}
    simulated_row("A class of 0.1%", random_cases(range(320, 328), **rare))
    simulated_row("A class of 0.1%, 9 million pixels", random_cases([330], shape=3000, **rare))
    layout = {"n_classes": 8, "stretch_from": 500}
    sizes = [random_cases([340], shape=side, **layout)[0] for side in (500, 3000)]
    simulated_row("One layout at 0.25 and 9 million pixels", sizes)


PARTS = {
    table.__name__.removesuffix("_table"): table
    for table in (
        suite_table,
        intensity_table,
        naming_table,
        suggested_table,
        texture_table,
        large_table,
        simulated_table,
    )
}


def main():
    parser = parser_for(__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    arguments = parser.parse_args()
    cases, seeds = (["crop"], SEEDS[:1]) if arguments.toy else (list(FIRST_SUITE), SEEDS)
    with warnings.catch_warnings(action="ignore", category=vb.InputWarning):
        for part in arguments.parts:
            PARTS[part](arguments.data, cases, seeds)


if __name__ == "__main__":
    main()
