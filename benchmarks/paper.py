"""Measure the tables of docs/paper.md and docs/comparison.md, and print them as Markdown.

    python -m benchmarks.paper DATA [STUDY ...] [--update] [--cache FOLDER]

DATA holds the scenes that suite.py names. --update also puts the tables into the pages. --cache
keeps each fit of the studies crop and suite, in a folder for each row: delete those that are stale.
"""

import json
import re
import runpy
import time
from functools import cache, partial
from pathlib import Path

import numpy as np

import vbwmm_dask as vb
from benchmarks.commands import parser_for
from benchmarks.suite import FIRST_SUITE, load, model_scores
from vbwmm_dask.classifiers.methods import make_classifier
from vbwmm_dask.cli.commands.compare import looks_text
from vbwmm_dask.core.layout import Layout
from vbwmm_dask.maps.scene_labels import labels_for
from vbwmm_dask.model.goodness_of_fit import wishart_p_value
from vbwmm_dask.model.wishart import Normaliser, log_det

ROOT = Path(__file__).resolve().parents[1]
PAGES = (ROOT / "docs" / "paper.md", ROOT / "docs" / "comparison.md")
SCENES = {
    "Flevoland crop": ("flevoland", "Label_Flevoland_15cls.mat", "240:623,175:456"),
    "Flevoland": ("flevoland", "Label_Flevoland_15cls.mat", None),
    "San Francisco": ("san-francisco", "SF-AIRSAR-label2d.png", None),
}
LEE = "refined-lee:7"
loaded = cache(load)
SIMILAR = "svvbwmm+similarity"
CROPS = {2: "Peas", 4: "Lucerne", 6: "Beet", 7: "Potatoes", 8: "Bare soil", 10: "Rapeseed"}
CROPS |= {12: "Wheat 2", 13: "Wheat 3"}

# Ren, Zhou and Wang's figures for Flevoland: overall accuracy, κ, and the first six crops above.
# Their other two, wheat and barley, have no sure counterpart in our ground truth.
PAPER_ACCURACY = {
    "h-alpha-wishart": (71.9, 65.5, 59.16, np.nan, 74.09, 40.80, 97.96, 77.25),
    "standard-wishart": (58.56, 53.61, 83.16, 49.38, 54.20, 42.83, 47.65, 41.16),
    "relaxed-wishart": (86.64, 84.39, 93.79, 90.51, 92.27, 96.87, 78.90, 61.40),
    "wmm": (72.8, 67.9, 92.2, 90.8, 82.8, 97.2, 96.1, 37.3),
    "vbwmm": (91.85, 90.33, 95.03, 84.44, 94.29, 88.65, 96.66, 91.93),
    "svwmm": (96.5, 95.9, 97.3, 96.4, 86.0, 97.4, 97.3, 98.3),
    SIMILAR: (97.49, 96.95, 99.34, 96.32, 88.64, 97.56, 97.58, 99.23),
}
PAPER_LOOKS = {
    "ML": (31.75, 25.18, 44.54, 43.69, 40.62, 32.28),
    "TM": (27.90, 25.17, 42.86, 38.63, 40.45, 31.89),
    "WMLC": (35.63, 32.89, 39.87, 40.55, 36.94, 35.79),
    "VB": (31.50, 31.48, 31.66, 31.00, 31.43, 30.94),
    "SVVB+similarity": (31.83, 34.95, 32.44, 34.96, 30.30, 27.06),
}
# Recorded, not measured here: PolSARpro 6.0, 10 iterations, scored as `evaluate` does.
# Accuracy and purity of H/α and H/A/α.
POLSARPRO = {
    ("Flevoland", "boxcar:5"): ("44.7 / 44.7", "59.8 / 67.6"),
    ("San Francisco", "none"): ("58.8 / 83.9", "31.2 / 86.0"),
    ("Flevoland crop", "boxcar:5"): ("53.4 / 57.8", "79.4 / 85.2"),
    ("Flevoland crop", LEE): ("59.1 / 62.0", "83.1 / 89.0"),
}
# Its Freeman-Durden Wishart from 30 clusters, with as many classes of each mechanism as ours ends
# with, at mixed-category thresholds of 0 and 0.5.
POLSARPRO_FREEMAN = {
    ("Flevoland", "boxcar:5"): ("54.3 / 57.4", "52.2 / 55.4"),
    ("San Francisco", "none"): ("38.5 / 86.3", "39.5 / 86.5"),
    ("Flevoland crop", LEE): ("–", "–"),
}

# From the paper's algorithm to our default. Each row keeps the changes of those before it.
_FEWER = {"initial_classes": 16, "beta0": 50}
_PAPERS_LOOKS = {"looks_posterior": "closed-form", "b0": 5, "c0": 5}
DEPARTURES = {
    "paper": ("**The paper's algorithm**", "paper", {}),
    "fewer": ("Starting from 16 classes, with β0 = 50", "paper", _FEWER),
    "logarithms": ("k-means on matrix logarithms", "paper", _FEWER | {"kmeans_on": "logarithms"}),
    "search": (
        "Our search in place of k-means and pruning",
        "svvbwmm",
        _PAPERS_LOOKS | {"covariance_similarity": True},
    ),
    "exact": ("Exact looks, with b0 = c0 = 1", "svvbwmm", {"covariance_similarity": True}),
    "default": ("No covariance similarity: **the default**", "svvbwmm", {}),
}
# Copied from docs/accuracy.md, whose benchmark measures it.
DEFAULT_ON_SUITE = ("64.3", "–", "85.8", "10.9", "76.3", "–")


def labelled_scene(data, name):
    folder, truth, subset = SCENES[name]
    scene = vb.open_scene(data / folder, subset=subset)
    return scene, labels_for(scene, data / folder / truth, subset)


def percent(share):
    return f"{100 * share:.1f}"


def beside(ours, published, index):
    """Our figure, and in brackets the paper's if it has one."""
    has_figure = index < len(published) and np.isfinite(published[index])
    return f"{ours} ({published[index]:.1f})" if has_figure else ours


def spread(values, text):
    low, high = text(min(values)), text(max(values))
    return low if low == high else f"{low}–{high}"


def departure_scores(given, row, case, filter, seed):
    """Those of `model_scores`, then the fit's CPU seconds."""
    file = given.cache and given.cache / row / f"{case}-{filter.replace(':', '')}-{seed}.json"
    if file and file.exists():
        return json.loads(file.read_text())
    (scene, truth), (_, method, options) = loaded(given.data, case), DEPARTURES[row]
    start = time.process_time()
    model = make_classifier(method, filter=filter, random_state=seed, **options).fit(scene)
    seconds = time.process_time() - start
    scores = [*model_scores(model, scene, truth, FIRST_SUITE[case].n_covers), seconds]
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(scores))
    return scores


def departures_table(given, departures, cases, filter):
    header = ["", "Our search", "Accuracy", "Range over seeds", "Purity", "Classes"]
    rows = [[*header, "Accuracy at the true count", "Fit (CPU s)"]]
    for row in departures:
        title, method, _ = DEPARTURES[row]
        scores = partial(departure_scores, given, row, filter=filter)
        by_seed = np.mean([[scores(c, seed=s) for s in range(given.seeds)] for c in cases], axis=0)
        cut, accuracy, *others, seconds = map("{:.1f}".format, by_seed.mean(axis=0))
        extremes = spread(by_seed[:, 1], "{:.1f}".format)
        searches = "no" if method == "paper" else "yes"
        rows.append([title, searches, accuracy, extremes, *others, cut, seconds])
    return rows


def crop(given):
    return {"crop": departures_table(given, DEPARTURES, ["crop"], LEE)}


def suite(given):
    *others, default = DEPARTURES
    rows = departures_table(given, others, FIRST_SUITE, "auto")
    return {"suite": [*rows, [DEPARTURES[default][0], "yes", *DEFAULT_ON_SUITE]]}


def flevoland(given):
    methods = {name: make_classifier(name) for name in PAPER_ACCURACY if name != SIMILAR}
    methods[SIMILAR] = vb.VBWMM(covariance_similarity=True)
    (scene, truth), seeds = labelled_scene(given.data, "Flevoland crop"), range(given.seeds)
    runs = [vb.compare(scene, truth, methods=methods, filter=LEE, random_state=s) for s in seeds]
    return {
        "overall": overall_table(runs),
        "by-class": class_table(runs),
        "looks": looks_table(runs[0]),
    }


def overall_table(runs):
    rows = [["Method", "Our search", "Accuracy", "κ", "Purity", "Classes", "Range of accuracy"]]
    for name in runs[0].results:
        published, seeds = PAPER_ACCURACY.get(name, ()), [run.results[name] for run in runs]
        scores = [(s.scores.accuracy, s.scores.kappa, s.scores.purity) for s in seeds]
        accuracy, kappa, purity = map(percent, np.mean(scores, axis=0))
        rows.append(
            [
                name,
                "yes" if isinstance(seeds[0].model, vb.VBWMM) else "no",
                beside(accuracy, published, 0),
                beside(kappa, published, 1),
                purity,
                f"{np.mean([seed.model.n_classes_ for seed in seeds]):.1f}",
                spread([seed.scores.accuracy for seed in seeds], percent),
            ]
        )
    return rows


def class_table(runs):
    rows = [["Method", *CROPS.values()]]
    for name in runs[0].results:
        published = PAPER_ACCURACY.get(name, ())[2:]
        found = [run.results[name].scores.class_accuracy for run in runs]
        shares = [percent(np.mean([own[label] for own in found])) for label in CROPS]
        rows.append([name, *(beside(share, published, n) for n, share in enumerate(shares))])
    return rows


def looks_table(run):
    rows = [["Estimator", *CROPS.values()]]
    for name, column in run.looks.items():
        found, published = [looks_text(column[label]) for label in CROPS], PAPER_LOOKS.get(name, ())
        rows.append([name, *(beside(looks, published, n) for n, looks in enumerate(found))])
    return rows


def subsample(given):
    scene, truth = labelled_scene(given.data, "Flevoland crop")
    methods = ("standard-wishart", "relaxed-wishart")
    rows = [["`subsample`", *(f"{m}: {what}" for m in methods for what in ("accuracy", "classes"))]]
    for size in (500, 1000, 2000, 5000):
        rows.append([size])
        for method in methods:
            models = [
                make_classifier(method, filter=LEE, subsample=size, random_state=s)
                for s in range(5)
            ]
            scores = [vb.evaluate(model.fit_predict(scene), truth) for model in models]
            rows[-1] += [
                spread([score.accuracy for score in scores], percent),
                spread([model.n_classes_ for model in models], str),
            ]
    return {"subsample": rows}


def ablations(given):
    scene, truth = labelled_scene(given.data, "Flevoland crop")
    rows = [["Setting", "Classes", "Bound", "Iterations", "Border pixels (%)", "Accuracy"]]
    for option, values, settings in runpy.run_path(ROOT / "examples" / "ablations.py")["STUDIES"]:
        for value in values:
            model = vb.VBWMM(merge=False, initial_classes=50, filter=LEE, **settings)
            labels = model.set_params(**{option: value}).fit_predict(scene).values
            rows.append(
                [
                    f"`{option}={value}`",
                    model.n_classes_,
                    f"{model.lower_bounds_[-1]:.2f}",
                    len(model.sample_bounds_) + model.n_iter_,
                    percent(np.mean(labels[:, 1:] != labels[:, :-1])),
                    percent(vb.evaluate(labels, truth).accuracy),
                ]
            )
    return {"ablations": rows}


def polsarpro(given):
    rows = [["Scene, filter", "H/α", "PolSARpro", "H/A/α", "PolSARpro"]]
    for (name, filter), references in POLSARPRO.items():
        scene, truth = labelled_scene(given.data, name)
        rows.append([f"{name}, {filter}"])
        for anisotropy, reference in enumerate(references):
            model = vb.HAlphaWishart(anisotropy=bool(anisotropy), filter=filter)
            scores = vb.evaluate(model.fit_predict(scene), truth)
            ours = f"{percent(scores.accuracy)} / {percent(scores.purity)} ({scores.n_clusters})"
            rows[-1] += [ours, reference]
    return {"polsarpro": rows}


def freeman(given):
    rows = [["Scene, filter", "Here", "PolSARpro", "PolSARpro, mixed category"]]
    for (name, filter), references in POLSARPRO_FREEMAN.items():
        scene, truth = labelled_scene(given.data, name)
        scores = vb.evaluate(vb.FreemanDurdenWishart(filter=filter).fit_predict(scene), truth)
        ours = f"{percent(scores.accuracy)} / {percent(scores.purity)}"
        rows.append([f"{name}, {filter}", ours, *references])
    return {"freeman": rows}


def bias(_):
    sides = (3, 5, 7, 11)
    rows = [["Channels", "Looks", *(f"{e} {n}×{n}" for e in ("ML", "TM") for n in sides), "WMLC"]]
    for dim, looks in [(3, 4), (3, 16), (2, 4), (1, 4)]:
        scene, truth = vb.simulate(400, n_classes=1, dim=dim, looks=looks)
        scene = scene.persist()
        found = [vb.estimate_looks(scene, truth, window=side) for side in sides]
        estimates = [one[f"class_{e}"].item() for e in ("ml", "tm") for one in found]
        estimates.append(found[0]["class_wmlc"].item())
        rows.append([dim, looks, *(f"{100 * (value / looks - 1):+.1f}" for value in estimates)])
    return {"bias": rows}


def rejections(_):
    layout, looks = Layout("covariance", 3), 8
    rows = [["Pixels", "Samples", "Rejected at 0.95", "Rejected at 0.99"]]
    scene, _ = vb.simulate(2000, n_classes=1, looks=looks)
    planes = layout.to_planes(scene.values, np.float64).reshape(layout.n_planes, -1).T
    features = np.column_stack([planes, np.ones(len(planes)), log_det(layout, planes)])
    for size in (50, 250, 1000):
        samples = features.reshape(-1, size, features.shape[1])[:8000]
        p = np.array([wishart_p_value(Normaliser(layout), one, np.ones(size)) for one in samples])
        rows.append([size, len(p), *(percent(np.mean(p < level)) for level in (0.05, 0.01))])
    return {"rejections": rows}


STUDIES = {
    study.__name__: study
    for study in (
        crop,
        suite,
        flevoland,
        subsample,
        ablations,
        polsarpro,
        freeman,
        bias,
        rejections,
    )
}


def markdown(rows):
    header, *body = rows
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, rule, *body))


def update_pages(name, table):
    """Replace the table that follows the comment with its name."""
    marker = f"<!-- table: {name} -->\n\n"
    for page in PAGES:
        text = page.read_text("utf-8")
        page.write_text(re.sub(re.escape(marker) + r"(\|.*\n)*", marker + table, text), "utf-8")


def main():
    parser = parser_for(__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("studies", nargs="*", help=f"some of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--update", action="store_true", help="rewrite the tables in docs/")
    parser.add_argument("--seeds", type=int, default=8, help="of crop, suite and flevoland")
    parser.add_argument("--cache", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    if given.toy:
        given.studies, given.seeds = ["flevoland"], 1
    if unknown := {*given.studies} - {*STUDIES}:
        parser.error(f"{min(unknown)} is none of {', '.join(STUDIES)}")
    for study in given.studies or STUDIES:
        for name, rows in STUDIES[study](given).items():
            print(f"## {name}\n\n{markdown(rows)}", flush=True)
            if given.update:
                update_pages(name, markdown(rows))


if __name__ == "__main__":
    main()
