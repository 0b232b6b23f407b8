"""Name a fit from a few random points a cover, beside a random forest on the same points."""

import warnings

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter
from sklearn.ensemble import RandomForestClassifier

import vbwmm_dask as vb

BOXCAR = 7
SCORED_PIXELS = 20_000


def score_naming(models, scene, truth, n_points=5):
    """Mean accuracy by name, in per cent, with new points for each model: `examples` and `forest`.

    Both are scored on the same sample of the labelled pixels.
    """
    features, is_valid = forest_features(scene)
    scores, labelled = [], np.argwhere(truth > 0)
    for seed, model in enumerate(models):
        rng = np.random.default_rng(seed)
        points = random_points(np.where(is_valid, truth, 0), n_points, rng)
        scored = tuple(rng.choice(labelled, SCORED_PIXELS).T)
        with warnings.catch_warnings(action="ignore", category=vb.InputWarning):
            named = model.name_from(scene, points)
        covers = np.array([0, *map(int, named.class_table()["name"])])
        found = covers[named.predict(scene).values[scored]]
        forest = RandomForestClassifier(100, random_state=seed)
        forest.fit(features[points["row"], points["col"]], points["name"].astype(int))
        guessed = forest.predict(features[scored]) * is_valid[scored]
        scores.append([100 * np.mean(own == truth[scored]) for own in (found, guessed)])
    return dict(zip(("examples", "forest"), np.mean(scores, axis=0), strict=True))


def random_points(truth, n_points, rng):
    covers = np.unique(truth[truth > 0])
    places = np.concatenate([rng.choice(np.argwhere(truth == c), n_points) for c in covers])
    names = covers.repeat(n_points).astype(str)
    return pd.DataFrame({"name": names, "row": places[:, 0], "col": places[:, 1]})


def forest_features(scene):
    """After a boxcar: the log of each power, and each complex correlation between channels."""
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
