"""Four stripes of VV and VH whose powers and looks are known. The first is water."""

import warnings
from contextlib import contextmanager

import numpy as np

import vbwmm_dask as vb
from tests.engine.harness import chunked

LOOKS = 4.4
MEANS = 10 ** (np.array([[-20, -12, -8, -4], [-27, -20, -13, -16]]) / 10)


def stripes(side=120, looks=LOOKS, noise=0.0, seed=0):
    """Powers (channel, y, x) from which `noise` was removed, and the labels that they deserve."""
    cover = np.tile(np.arange(side) * 4 // side, (side, 1))
    speckle = np.random.default_rng(seed).gamma(looks, 1 / looks, (2, side, side))
    return ((MEANS[:, cover] + noise) * speckle - noise).astype(np.float32), cover + 1


def bands(powers):
    return dict(zip(("VV", "VH")[-len(powers) :], powers, strict=True))


def lazy(powers, chunks, path="memory"):
    matrices = np.zeros((*powers.shape[1:], len(powers), len(powers)), np.float32)
    for channel, values in enumerate(powers):
        matrices[..., channel, channel] = values
    return chunked(matrices, chunks, path, "intensity")


def four_classes(scene, **scene_options):
    return vb.VBWMM(n_classes=4).fit(scene, **scene_options)


@contextmanager
def no_warning():
    with warnings.catch_warnings(action="error", category=vb.InputWarning):
        yield
