"""The priors of the labels. Scores and responsibilities are (valid pixel, class), row by row."""

import numpy as np
from scipy import sparse
from scipy.special import digamma, gammaln, softmax, xlogy


def _neighbours(valid, weights):
    """The matrix whose element (n, m) is the weight of the offset from valid pixel n to m."""
    places = np.argwhere(valid)
    reach = np.abs(list(weights)).max()
    number = np.full(np.add(valid.shape, 2 * reach), -1)
    number[*(places + reach).T] = np.arange(len(places))
    others = np.array([number[*(places + reach + offset).T] for offset in weights])
    tap, pixel = np.nonzero(others >= 0)
    values = np.array(list(weights.values()))[tap]
    return sparse.csr_array((values, (pixel, others[tap, pixel])), (len(places),) * 2)


def geometric_weights(valid, window):
    """γ, whose rows sum to one."""
    steps = range(-(window // 2), window // 2 + 1)
    weights = _neighbours(valid, {(y, x): 1 / (1 + y * y + x * x) for y in steps for x in steps})
    return sparse.diags_array(1 / weights.sum(axis=1)) @ weights


def pooled_start(scores, valid, score_range, gain, misfit=None):
    """Responsibilities from a wide window's mean score, relative to each pixel's best.

    A class fades out as its mean shortfall over 3×3 pixels goes through the range `misfit`. In both
    windows, a missing pixel falls short by `score_range`.
    """
    taps = {-6: 0.75, -3: 1, 0: 1, 3: 1, 6: 0.75}
    weights = {(y, x): taps[y] * taps[x] / sum(taps.values()) ** 2 for y in taps for x in taps}
    shortfall = scores.max(axis=1, keepdims=True) - scores
    logits = gain * (_neighbours(valid, weights) @ np.maximum(score_range - shortfall, 0))
    if misfit:
        patch = _neighbours(valid, {(y, x): 1 / 9 for y in (-1, 0, 1) for x in (-1, 0, 1)})
        mean = score_range + patch @ (np.minimum(shortfall, 2 * score_range) - score_range)
        logits *= np.interp(mean, misfit, [1, 0])
    return softmax(logits, axis=1)


def expected_log_weights(alpha):
    return digamma(alpha) - digamma(alpha.sum(axis=-1, keepdims=True))


def sweep(scores, responsibilities, gamma, alpha0):
    messages = gamma.T @ expected_log_weights(alpha0 + gamma @ responsibilities)
    return softmax(scores + messages, axis=1)


def independent_pass(scores):
    return softmax(scores, axis=1)


def spatial_pass(scores, valid, window, alpha0, n_sweeps, *start):
    found, gamma = pooled_start(scores, valid, *start), geometric_weights(valid, window)
    for _ in range(n_sweeps):
        found = sweep(scores, found, gamma, alpha0)
    return found


def dirichlet_terms(responsibilities, gamma, alpha0):
    return (gammaln(alpha0 + gamma @ responsibilities) - gammaln(alpha0)).sum()


def entropy(responsibilities):
    return -xlogy(responsibilities, responsibilities).sum()


def bound_terms(responsibilities, alpha0, gamma=None):
    """⟨ln p(z | π)⟩ + ⟨ln p(π)⟩ − ⟨ln q(π)⟩ − ⟨ln q(z)⟩. Without γ the scene shares one π."""
    counts = responsibilities.sum(axis=0)[None] if gamma is None else gamma @ responsibilities
    log_weights = expected_log_weights(alpha0 + counts)

    def expected_log_dirichlet(alpha):
        normaliser = gammaln(alpha.sum(axis=1)).sum() - gammaln(alpha).sum()
        return normaliser + ((alpha - 1) * log_weights).sum()

    return (
        (counts * log_weights).sum()
        + expected_log_dirichlet(np.full(counts.shape, alpha0))
        - expected_log_dirichlet(alpha0 + counts)
        + entropy(responsibilities)
    )
