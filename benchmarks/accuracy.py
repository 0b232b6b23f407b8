"""Accuracy with default options, as Markdown tables.

python -m benchmarks.accuracy DATA_FOLDER [--parts real simulated]
"""

import argparse
from pathlib import Path

import numpy as np

import vbwmm_dask as vb

SEEDS = range(5)
CROP = "240:623,175:456"
FLEVOLAND = "flevoland/T3", "flevoland/Label_Flevoland_15cls.mat"
SAN_FRANCISCO = "san-francisco", "san-francisco/SF-AIRSAR-label2d.png"
TEXTURE = {"texture": True}
# Name, files, subset, options, the score that counts, its target, and the most classes.
REAL = [
    ("Flevoland crop", FLEVOLAND, CROP, {}, "accuracy", 97.5, 14),
    ("Flevoland", FLEVOLAND, None, {}, "accuracy", 72, 26),
    ("San Francisco", SAN_FRANCISCO, None, {}, "purity", 90, 22),
    ("Flevoland crop, texture", FLEVOLAND, CROP, TEXTURE, "accuracy", 99, 12),
    ("Flevoland, texture", FLEVOLAND, None, TEXTURE, "accuracy", 82, 22),
    ("San Francisco, texture", SAN_FRANCISCO, None, TEXTURE, "purity", 92, 12),
    (
        "San Francisco, texture, 5 classes",
        SAN_FRANCISCO,
        None,
        TEXTURE | {"n_classes": 5},
        "accuracy",
        75,
        5,
    ),
]


def span(values, digits=1):
    low, high = (f"{value:.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low}–{high}"


def real_table(data):
    print("| Scene | Accuracy | Purity | Classes | Goal | Seeds that meet it |")
    print("|---|---|---|---|---|---|")
    for name, (folder, truth), subset, options, score, target, most in REAL:
        scene = vb.open_scene(data / folder, subset=subset)
        models = [vb.VBWMM(random_state=seed, **options).fit(scene) for seed in SEEDS]
        runs = [vb.evaluate(m.predict(scene), data / truth, subset=subset) for m in models]
        counts = [model.n_classes_ for model in models]
        found = {key: [100 * getattr(run, key) for run in runs] for key in ("accuracy", "purity")}
        met = sum(v >= target and n <= most for v, n in zip(found[score], counts, strict=True))
        print(
            f"| {name} | {span(found['accuracy'])} | {span(found['purity'])} | {span(counts, 0)} "
            f"| {score} ≥ {target}, ≤ {most} classes | {met} of {len(SEEDS)} |",
            flush=True,
        )


def simulated_row(name, cases, **options):
    right, accuracies = 0, []
    for case in cases:
        scene, truth = vb.simulate(**case)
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


def simulated_table():
    print("| Simulated scenes | True count | Accuracy |\n|---|---|---|")
    for seed in SEEDS:
        cases = random_cases(range(100 + 20 * seed, 120 + 20 * seed))
        simulated_row(f"2 to 12 classes, 4 to 30 looks, seed {seed}", cases, random_state=seed)
    simulated_row("The same, `spatial=False`", random_cases(range(200, 220)), spatial=False)
    simulated_row("Two intensities", random_cases(range(220, 240), dim=2, intensity=True))
    simulated_row("Single look", random_cases(range(240, 250), looks=1))
    simulated_row(
        "Textured (λ = 5), `texture=True`", random_cases(range(260, 280), texture=5), **TEXTURE
    )
    simulated_row("One class", random_cases(range(300, 305), n_classes=1))
    rare = {"n_classes": 5, "rare_share": 0.001}
    simulated_row("A class of 0.1%", random_cases(range(320, 330), **rare))
    simulated_row("A class of 0.1%, 25 million pixels", random_cases([330], shape=5000, **rare))
    layout = {"n_classes": 8, "stretch_from": 500}
    sizes = [random_cases([340], shape=side, **layout)[0] for side in (500, 5000)]
    simulated_row("One layout at 0.25 and 25 million pixels", sizes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "--parts", nargs="+", choices=["real", "simulated"], default=["real", "simulated"]
    )
    arguments = parser.parse_args()
    if "real" in arguments.parts:
        real_table(arguments.data)
        print()
    if "simulated" in arguments.parts:
        simulated_table()
