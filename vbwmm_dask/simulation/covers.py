"""Random class covariances: mixes of surface, double-bounce and volume scattering."""

import numpy as np

from vbwmm_dask.core.layout import Layout
from vbwmm_dask.simulation.seeding import Stream, generator

POWER_RANGE_DB = (-22.0, 0.0)
BRIGHT_GAIN = 10.0
NOISE_SHARE = 0.01
# The Bartlett distance sought between classes; at 4 looks, a Bhattacharyya distance of 1.4.
DISTINCT = 0.7
CANDIDATES = 128

# In the basis [HH, HV, VH, VV]: a cloud of randomly oriented dipoles, of unit power.
_VOLUME = np.array([[3, 0, 0, 1], [0, 1, 1, 0], [0, 1, 1, 0], [1, 0, 0, 3]]) / 8
# The channels kept at each dimension: VV; VV and VH; HH, √2·HV and VV; all.
_CHANNELS = {
    1: np.eye(4)[[3]],
    2: np.eye(4)[[3, 2]],
    3: np.array([[1, 0, 0, 0], [0, 0.5**0.5, 0.5**0.5, 0], [0, 0, 0, 1]]),
    4: np.eye(4),
}


def random_covariances(n_classes: int, layout: Layout, seed: int, bright_last: bool) -> np.ndarray:
    """Return (classes, d, d) matrices by rising power, as distinct as their number allows."""
    rng = generator(seed, Stream.COVERS)
    chosen = np.empty((0, layout.dim, layout.dim), complex)
    for _ in range(n_classes - bright_last):
        candidates = _observed(_mixes(rng, rng.dirichlet([0.6] * 3, CANDIDATES)), layout)
        candidates *= 10 ** (rng.uniform(*POWER_RANGE_DB, (CANDIDATES, 1, 1)) / 10)
        nearest = bartlett_distance(candidates[:, None], chosen).min(axis=1, initial=DISTINCT)
        chosen = np.concatenate([chosen, candidates[[nearest.argmax()]]])
    chosen = chosen[np.argsort(_power(chosen))]
    if bright_last:
        metal = _observed(_mixes(rng, np.array([[0.15, 0.75, 0.1]])), layout)
        chosen = np.concatenate([chosen, metal * BRIGHT_GAIN * _power(chosen[-1]) / _power(metal)])
    return chosen


def bartlett_distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """2 ln|(A + B)/2| − ln|A| − ln|B|."""
    mean, a, b = (np.linalg.slogdet(m)[1] for m in ((first + second) / 2, first, second))
    return 2 * mean - a - b


def _mixes(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """4×4 covariances from (n, 3) weights of surface, double bounce and volume."""
    n = len(weights)
    surface = rng.uniform(0.4, 0.95, n) * np.exp(1j * rng.normal(0, 0.2, n))
    bounce = -rng.uniform(1.0, 2.0, n) * np.exp(1j * rng.normal(0, 0.5, n))
    parts = [
        _scatterer(surface, rng.normal(0, 0.08, n)),
        _scatterer(bounce, rng.normal(0, 0.15, n)),
        _VOLUME,
    ]
    mixed = sum(w[:, None, None] * part for w, part in zip(weights.T, parts, strict=True))
    return mixed + NOISE_SHARE * np.eye(4)


def _scatterer(ratio: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """Unit-power covariances of scatterers with this HH/VV, turned about the line of sight."""
    cos, sin = np.cos(tilt), np.sin(tilt)
    cross = (ratio - 1) * cos * sin
    vector = np.stack([ratio * cos**2 + sin**2, cross, cross, ratio * sin**2 + cos**2], axis=-1)
    vector /= np.linalg.norm(vector, axis=-1, keepdims=True)
    return vector[:, :, None] * vector[:, None, :].conj()


def _observed(full: np.ndarray, layout: Layout) -> np.ndarray:
    channels = _CHANNELS[layout.dim]
    return layout.to_matrices(layout.to_planes(channels @ full @ channels.T, np.float64))


def _power(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...ii", matrices).real
