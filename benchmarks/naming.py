"""Name a fit from a few random points a cover, beside a random forest on the same points."""

import warnings

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter
from sklearn.ensemble import RandomForestClassifier

import vbwmm_dask as vb

BOXCAR = 7


def score_naming(model, scene, truth, n_points=5, n_draws=10, seed=0):
    """Mean accuracy by name over the labelled pixels, in per cent: `examples` and `forest`."""
    rng, is_labelled = np.random.default_rng(seed), truth > 0
    features, is_valid = forest_features(scene)
    scores = []
    for _ in range(n_draws):
        points = random_points(np.where(is_valid, truth, 0), n_points, rng)
        with warnings.catch_warnings(action="ignore", category=vb.InputWarning):
            named = model.name_from(scene, points)
        covers = np.array([0, *map(int, named.class_table()["name"])])
        found = covers[named.predict(scene).values][is_labelled]
        forest = RandomForestClassifier(100, random_state=seed)
        forest.fit(features[points["row"], points["col"]], points["name"].astype(int))
        guessed = forest.predict(features[is_labelled]) * is_valid[is_labelled]
        scores.append([100 * np.mean(own == truth[is_labelled]) for own in (found, guessed)])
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
