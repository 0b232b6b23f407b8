"""The G⁰ model's part of the VM step: C = W/u, with W Wishart and u ~ Gamma(λ, λ).

The paper has no texture; see docs/model.md, "Texture". `texture` is λ, as (date, class).
"""

import numpy as np
from scipy.special import digamma, gammaln, zeta

from vbwmm_dask.model.statistics import Statistics

# At the upper end a class is Wishart for all purposes, and float32 still resolves 1 + t/λ.
TEXTURE_RANGE = (0.1, 1000.0)


def statistics_from(
    sums: np.ndarray, linear: np.ndarray, tail: np.ndarray, texture: np.ndarray
) -> Statistics:
    """The statistics in a textured pass's `Sums.by_class`, given the `Coefficients` that it used.

    There q(u) = Gamma(A, λ(1 + t)), where `tail` is A and t is the planes' part of `linear` ·
    features.
    """
    shrunk, log_det, count, score = np.moveaxis(sums[..., -4:], -1, 0)
    # The score holds ln(1 + t), which spares the kernel one more array.
    log_growth = (linear[..., -2] * count + linear[..., -1] * log_det - score) / tail
    log_texture = count * (digamma(tail) - np.log(texture)) - log_growth
    entropy = count * (tail + gammaln(tail) - tail * digamma(tail)) + log_texture
    gain = tail / texture
    planes = sums[..., :-4] * gain[..., None]
    return Statistics(count, planes, log_det, shrunk * gain, log_texture, entropy)


def rescaled(statistics: Statistics, divisor: np.ndarray) -> Statistics:
    """The statistics after dividing every u of a class by the same number."""
    shift = statistics.count * np.log(divisor)
    return Statistics(
        statistics.count,
        statistics.planes / divisor[..., None],
        statistics.log_det,
        statistics.texture / divisor,
        statistics.log_texture - shift,
        statistics.texture_entropy - shift,
    )


def best_divisor(
    statistics: Statistics, texture: np.ndarray, pull: np.ndarray, push: np.ndarray
) -> np.ndarray:
    """The m for which u/m and Σ/m raise the bound most. Plain updates trade them very slowly.

    It is mean⟨u⟩ but for the prior of Σ, which adds `push` · ln m − `pull` · m to the bound.
    """
    linear, constant = texture * statistics.count - push, texture * statistics.texture
    root = np.sqrt(linear**2 + 4 * pull * constant)
    return np.where(
        linear > 0, 2 * constant / (root + np.abs(linear)), (root - linear) / (2 * pull)
    )


def best_texture(statistics: Statistics) -> np.ndarray:
    """The λ that maximises the bound: ln λ − ψ(λ) = mean⟨u⟩ − mean⟨ln u⟩ − 1."""
    count = np.maximum(statistics.count, np.finfo(float).tiny)
    gap = np.clip((statistics.texture - statistics.log_texture) / count - 1, 1e-9, 1e3)
    texture = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    texture = np.clip(texture, TEXTURE_RANGE[0] / 2, TEXTURE_RANGE[1] * 2)
    for _ in range(4):
        value = np.log(texture) - digamma(texture)
        texture = texture + value * (1 - value / gap) / (1 / texture - zeta(2, texture))
        texture = np.clip(texture, *TEXTURE_RANGE)
    return texture


def bound_terms(statistics: Statistics, texture: np.ndarray) -> np.ndarray:
    """Σ r (⟨ln p(u | λ)⟩ − ⟨ln q(u)⟩) of each class."""
    return (
        statistics.count * (texture * np.log(texture) - gammaln(texture))
        + (texture - 1) * statistics.log_texture
        - texture * statistics.texture
        + statistics.texture_entropy
    )


def extrapolated(old: np.ndarray, new: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """A Fisher-scoring step from λ = `old`, given the plain update `new`, with `shape` = dL.

    A plain update takes 1/λ only (dL / (λ + dL))² of the way to its optimum.
    """
    inverse = 1 / old + (1 / new - 1 / old) * (1 + old / shape) ** 2
    return np.clip(1 / np.clip(inverse, 1 / (4 * old), 4 / old), *TEXTURE_RANGE)
