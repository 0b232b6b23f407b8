"""Components of two intensities, made from their power in decibels."""

import numpy as np
from scipy.special import digamma

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.model.looks import IGG
from vbwmm_dask.model.posterior import Posterior, Prior
from vbwmm_dask.model.wishart import Normaliser

DUAL = Layout("intensity", 2)
PRIOR = Prior(Normaliser(DUAL), IGG(6, 1, 1), 0.1, 1)


def sums_of(decibels, counts, n_dates=1, looks=5.0):
    """The expected sums (date, component, feature) of so many pixels."""
    power = 10 ** (np.array(decibels) / 10)
    log_det = 2 * (np.log(power) + digamma(looks) - np.log(looks))
    sums = np.column_stack([power, power, np.ones(len(power)), log_det]) * np.c_[counts]
    return np.stack([sums] * n_dates)


def components(decibels, counts, looks=5.0):
    return Posterior.from_groups(PRIOR, sums_of(decibels, counts, looks=np.array(looks)))


def partition(assignments):
    return {frozenset(np.flatnonzero(np.equal(assignments, n)).tolist()) for n in assignments}
