"""Accuracy with default options, as Markdown tables.

python -m benchmarks.accuracy DATA [--parts suite texture naming large simulated]
"""

import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter
from sklearn.mixture import GaussianMixture

import vbwmm_dask as vb
from benchmarks.commands import parser_for, show_table
from benchmarks.naming import BOXCAR, score_naming
from benchmarks.suite import CASES, load, scores_of
from vbwmm_dask.io.attributes import layout_of
from vbwmm_dask.model.wishart import log_coordinates

SEEDS = range(3)
TEXTURE = {"texture": True}
MIXTURE_PIXELS = 30_000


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


def gaussian_mixture(scene, truth, n_classes, seeds):
    """scikit-learn's, on the matrix logarithms of a boxcar."""
    layout = layout_of(scene)
    planes = layout.to_planes(scene.values, np.float64)
    valid = np.isfinite(planes).all(axis=0) & (planes[layout.diagonal].min(axis=0) > 0)
    sums = uniform_filter(np.where(valid, planes, 0), (1, BOXCAR, BOXCAR))[:, valid]
    points = log_coordinates(layout, (sums / uniform_filter(valid * 1.0, BOXCAR)[valid]).T)
    accuracies, labels = [], np.zeros(valid.shape, np.uint8)
    for seed in seeds:
        chosen = np.random.default_rng(seed).choice(len(points), MIXTURE_PIXELS)
        mixture = GaussianMixture(n_classes, random_state=seed).fit(points[chosen])
        labels[valid] = mixture.predict(points) + 1
        accuracies.append(100 * vb.evaluate(labels, truth).accuracy)
    return np.mean(accuracies)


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
            runs = np.array([scores_of(scene, truth, n, random_state=seed) for seed in seeds])
            at_count, *automatic = runs.mean(axis=0)
            mixture = gaussian_mixture(scene, truth, n, seeds)
            baseline = h_a_alpha(scene, truth)
            yield f"{name} ({n})", at_count, np.ptp(runs[:, 0]), mixture, *automatic, *baseline

    header = ["Case (covers)", "At that count: accuracy", "range", "Gaussian mixture"]
    header += ["No options: accuracy", "purity", "classes", "H/A/α: accuracy", "purity", "classes"]
    show_table("The suite", header, with_means(rows()))


def texture_table(data, cases, seeds):
    rows = (
        (name, *scores_of(*load(data, name), CASES[name].n_covers, random_state=0, **TEXTURE))
        for name in cases
    )
    header = ["Case", "At the count: accuracy", "No options: accuracy", "purity", "classes"]
    show_table("With texture", header, with_means(rows))


def naming_table(data, cases, seeds):
    def rows():
        for name in cases:
            scene, truth = load(data, name)
            runs = [
                score_naming(vb.VBWMM(random_state=seed).fit(scene), scene, truth, 5, 2, seed)
                for seed in seeds
            ]
            yield name, *np.mean([list(run.values()) for run in runs], axis=0)

    show_table("Named from examples", ["Case", "Examples", "Random forest"], with_means(rows()))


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
    for case in cases:
        scene, truth = vb.simulate(**case)
        scene = scene.persist()
        model = vb.VBWMM(**options).fit(scene)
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
    for seed in seeds:
        drawn = random_cases(range(100 + 20 * seed, 120 + 20 * seed))[: 20 if seeds[1:] else 1]
        simulated_row(f"2 to 12 classes, 4 to 30 looks, seed {seed}", drawn, random_state=seed)
    if not seeds[1:]:
        return
    simulated_row("The same, `spatial=False`", random_cases(range(200, 220)), spatial=False)
    simulated_row("Two intensities", random_cases(range(220, 240), dim=2, intensity=True))
    simulated_row("Single look", random_cases(range(240, 250), looks=1))
    simulated_row(
        "Textured (λ = 5), `texture=True`", random_cases(range(260, 280), texture=5), **TEXTURE
    )
    simulated_row("One class", random_cases(range(300, 305), n_classes=1))
    rare = {"n_classes": 5, "rare_share": 0.001}
    simulated_row("A class of 0.1%", random_cases(range(320, 330), **rare))
    simulated_row("A class of 0.1%, 9 million pixels", random_cases([330], shape=3000, **rare))
    layout = {"n_classes": 8, "stretch_from": 500}
    sizes = [random_cases([340], shape=side, **layout)[0] for side in (500, 3000)]
    simulated_row("One layout at 0.25 and 9 million pixels", sizes)


PARTS = {
    table.__name__.removesuffix("_table"): table
    for table in (suite_table, texture_table, naming_table, large_table, simulated_table)
}


def main():
    parser = parser_for(__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    arguments = parser.parse_args()
    cases, seeds = (["crop"], SEEDS[:1]) if arguments.toy else (list(CASES), SEEDS)
    with warnings.catch_warnings(action="ignore", category=vb.InputWarning):
        for part in arguments.parts:
            PARTS[part](arguments.data, cases, seeds)


if __name__ == "__main__":
    main()
