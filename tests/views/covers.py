"""Textbook covariance matrices of unit power, in the basis [HH, √2·HV, VV]."""

import numpy as np

DIPOLE_CLOUD = np.array([[3, 0, 1], [0, 2, 0], [1, 0, 3]]) / 8


def scatterer(hh, vv):
    vector = np.array([hh, 0, vv]) / np.hypot(hh, vv)
    return 0.95 * np.outer(vector, vector) + 0.05 * DIPOLE_CLOUD


SMOOTH_SURFACE = scatterer(0.7, 1)
DIHEDRAL = scatterer(1, -0.8)
