"""Name a fit from a few points, random or suggested, beside a random forest on the same points."""

import warnings

import numpy as np
from scipy.ndimage import uniform_filter
from sklearn.ensemble import RandomForestClassifier

import vbwmm_dask as vb

BOXCAR = 7
COUNTS = 30, 15
SCORED_PIXELS = 20_000


def score_naming(models, scene, truth, point_sets):
    """Mean accuracy by name, in per cent: of the examples, then of a forest, for each point set.

    `point_sets(model, scene, truth, rng)` gives them anew for each model. All are scored on one
    sample of the labelled pixels.
    """
    features, is_valid = forest_features(scene)
    scores, labelled = [], np.argwhere(truth > 0)
    for seed, model in enumerate(models):
        rng = np.random.default_rng(seed)
        sets = point_sets(model, scene, np.where(is_valid, truth, 0), rng)
        scored = tuple(rng.choice(labelled, SCORED_PIXELS).T)
        for rows, cols in (places.T for places in sets):
            found = named_map(model, scene, rows, cols, truth[rows, cols])[scored]
            forest = RandomForestClassifier(100, random_state=seed)
            forest.fit(features[rows, cols], truth[rows, cols])
            guessed = forest.predict(features[scored]) * is_valid[scored]
            scores += [100 * np.mean(own == truth[scored]) for own in (found, guessed)]
    return np.reshape(scores, (len(models), -1)).mean(axis=0)


def named_map(model, scene, rows, cols, covers):
    if len(set(covers)) == 1:
        return np.full(scene.shape[-4:-2], covers[0])
    with warnings.catch_warnings(action="ignore", category=vb.InputWarning):
        named = model.name_from(scene, {"name": covers, "row": rows, "col": cols})
    return np.array([0, *map(int, named.classes_)])[named.predict(scene).values]


def five_a_cover(model, scene, truth, rng):
    covers = np.unique(truth[truth > 0])
    return [np.concatenate([rng.choice(np.argwhere(truth == c), 5) for c in covers])]


def suggested_and_random(model, scene, truth, rng):
    """For each of `COUNTS`, so many suggested and so many random labelled pixels."""
    suggested = model.suggest_points(scene, max(COUNTS), where=truth > 0)[["row", "col"]].to_numpy()
    random = rng.choice(np.argwhere(truth > 0), max(COUNTS), replace=False)
    return [places[:count] for count in COUNTS for places in (suggested, random)]


def forest_features(scene):
    """After a boxcar: the log of each power, and each complex correlation between channels."""
    if "time" in scene.dims:
        features, valid = zip(*map(forest_features, scene), strict=True)
        return np.dstack(features), np.any(valid, axis=0)
    matrices = scene.values
    is_valid = np.isfinite(matrices).all(axis=(2, 3)) & (np.einsum("yxii->yx", matrices).real > 0)
    size = (BOXCAR, BOXCAR, 1, 1)
    weights = uniform_filter(is_valid.astype("f4"), BOXCAR)[..., None, None].clip(1e-3)
    means = uniform_filter(np.where(is_valid[..., None, None], matrices, 0), size) / weights
    powers = np.einsum("yxii->yxi", means).real.clip(1e-12)
    rows, cols = np.triu_indices(powers.shape[-1], 1)
    pairs = means[..., rows, cols] / np.sqrt(powers[..., rows] * powers[..., cols])
    has_phase = scene.attrs.get("basis") != "intensity"
    return np.dstack([np.log(powers), *(pairs.real, pairs.imag) * has_phase]), is_valid
