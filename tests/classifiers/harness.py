"""Fit the reference's scenes, and compare the result with their truth."""

import numpy as np
from scipy.optimize import linear_sum_assignment

import vbwmm_dask as vb
from tests.engine.harness import chunked
from tests.reference import scenes


def easy_scene(shape=(72, 90), n_classes=3, dim=3, phase=True, **options):
    options = {"looks": 8, "side": 24, "contrast": 4} | options
    return scenes.fields(shape, n_classes, dim, phase, **options)


def array_of(scene):
    return chunked(scene.matrices, -1, basis="covariance" if scene.phase else "intensity")


def fitted(scene, **options):
    return vb.VBWMM(**options).fit(array_of(scene))


def labels_of(data, **options):
    return vb.VBWMM(**options).fit_predict(data).values


def accuracy(labels, scene):
    """The share of valid pixels that are right, under the best one-to-one naming of classes."""
    table = np.zeros((labels.max() + 1, len(scene.means)))
    np.add.at(table, (labels[scene.valid], scene.truth[scene.valid]), 1)
    return table[1:][linear_sum_assignment(-table[1:])].sum() / scene.valid.sum()
