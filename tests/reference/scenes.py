"""Small random scenes whose classes are known."""

from dataclasses import dataclass

import numpy as np


def random_means(random, n_classes, dim, phase=True, contrast=1.6):
    """Class means whose power rises by `contrast` from one to the next."""
    means = wishart(random, np.eye(dim), dim + 6.0, (n_classes,), phase)
    means /= np.trace(means, axis1=1, axis2=2).real[:, None, None] / dim
    return means * contrast ** (np.arange(n_classes) - (n_classes - 1) / 2)[:, None, None]


def wishart(random, mean, looks, shape, phase=True):
    """Matrices (*shape, d, d) by Bartlett's decomposition, so the looks may be fractional."""
    dim, looks = np.shape(mean)[-1], np.asarray(looks, float)[..., None]
    factor = np.zeros((*shape, dim, dim), complex)
    if phase:
        normal = random.normal(size=(2, *factor.shape))
        factor = np.tril(normal[0] + 1j * normal[1], -1) / np.sqrt(2)
    steps = np.arange(dim)
    factor[..., steps, steps] = np.sqrt(random.gamma(looks - steps * phase, size=(*shape, dim)))
    return outer(np.linalg.cholesky(mean) @ factor) / looks[..., None]


def singular(random, mean, rank, shape):
    """Matrices of fewer looks than channels."""
    normal = random.normal(size=(2, *shape, len(mean), rank))
    return outer(np.linalg.cholesky(mean) @ (normal[0] + 1j * normal[1])) / (2 * rank)


def outer(factor):
    return factor @ factor.conj().swapaxes(-1, -2)


@dataclass(frozen=True)
class Scene:
    """`truth` counts from 0, and indexes the other fields. `matrices` is NaN in holes."""

    matrices: np.ndarray
    truth: np.ndarray
    means: np.ndarray
    looks: np.ndarray
    texture: np.ndarray | None
    phase: bool

    @property
    def valid(self):
        return np.isfinite(self.matrices[..., 0, 0])

    @property
    def pixels(self):
        return self.matrices[self.valid]


def fields(
    shape,
    n_classes=3,
    dim=3,
    phase=True,
    *,
    looks=None,
    texture=None,
    side=9,
    contrast=1.6,
    holes=0.0,
    seed=0,
):
    """Square fields that take the classes in turn. `holes` is the share of lone gaps.

    A scene with holes also lacks a rectangle. Values are rounded to float32, as a file's are.
    """
    random = np.random.default_rng(seed)
    means = random_means(random, n_classes, dim, phase, contrast)
    looks = random.uniform(dim + 1, dim + 6, n_classes) if looks is None else looks
    looks = np.broadcast_to(looks, n_classes).astype(float)
    rows, cols = np.indices(shape) // side
    truth = (rows * (n_classes // 2 or 1) + cols) % n_classes
    matrices = wishart(random, means[truth], looks[truth], shape, phase)
    if texture is not None:
        texture = np.broadcast_to(texture, n_classes).astype(float)
        matrices /= random.gamma(texture[truth], 1 / texture[truth])[..., None, None]
    if holes:
        matrices[random.random(shape) < holes] = np.nan
        matrices[shape[0] // 4 : shape[0] // 2, shape[1] // 3 : shape[1] // 2] = np.nan
    rounded = matrices.astype(np.complex64).astype(complex)
    return Scene(rounded, truth, means, looks, texture, phase)
