"""The search's mean-field steps. Memberships and logits are (point, group)."""

import numpy as np
from scipy.special import softmax


def product(matrix, dense):
    return matrix.toarray() @ dense


def moments(weights, powers):
    return weights.T.astype(float) @ powers


def squares(points, maps):
    """|A·x|² of each point x, for each group's A in `maps` (group, row, column)."""
    return ((maps @ points.T) ** 2).sum(axis=1).T


def memberships(logits, offsets):
    """From logits in bits."""
    return softmax((logits.astype(float) + offsets) * np.log(2), axis=1)
