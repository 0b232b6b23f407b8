"""Give each component of a fit the name of the examples that speak for it."""

import numpy as np

from vbwmm_dask.core.errors import warn
from vbwmm_dask.maps.votes import Votes, listed
from vbwmm_dask.model.classes import Classes

# How much of two components' likeness comes from the levels, and not from their mean matrices.
_LEVELS_WEIGHT = 0.4
# The variance of one example's word, against that of a name's score. More trusts likeness more.
_DOUBT = 1.5
# A point with this much of its surroundings in its own component is no speck, and names it.
_FIRM = 0.8
_UNCONTESTED = 0.9
_LEAST_VOTE = 0.5


def name_components(votes: Votes, components: Classes, levels: np.ndarray) -> np.ndarray:
    """Each component's name. Examples that end under another name are reported."""
    names, own = np.unique([example.name for example in votes.examples], return_inverse=True)
    ballots = (own == np.arange(len(names))[:, None]) * votes.weights
    shares = components.counts / components.counts.sum()
    chosen = names.astype(object)[assign(ballots, votes, likeness(components, levels), shares)]
    _report_contradictions(votes, chosen)
    return chosen


def assign(ballots: np.ndarray, votes: Votes, alike: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The row of `ballots` (name, example) that each component takes.

    The votes are smoothed over components that are alike, as a Gaussian process regression does.
    """
    under, around = ballots @ votes.under, ballots @ votes.around
    counts, even = around.sum(axis=0), 1 / len(ballots)
    system = alike * counts + _DOUBT * np.eye(len(alike))
    scores = even + np.linalg.solve(system, alike @ (around - even * counts).T).T
    # Each name has some examples, however rare it is. In doubt, a wide cover is the better bet.
    chances = scores.clip(1e-3) / scores.clip(1e-3).sum(axis=0)
    scores = scores * np.sqrt(chances @ shares)[:, None]
    # Rival names split their votes. A third must not win their component, or its nearest kin.
    is_own = under >= _LEAST_VOTE
    rivals = is_own[:, (alike * is_own.any(axis=0)).argmax(axis=1)]
    chosen = np.where(rivals | (rivals.sum(axis=0) < 2), scores, -np.inf).argmax(axis=0)
    is_firm = (ballots @ (votes.under * votes.around)).max(axis=0) >= _FIRM
    # Where fields are small, it is enough that its own component leads there.
    own = votes.under.argmax(axis=1)
    is_firm[own[own == votes.around.argmax(axis=1)]] = True
    is_firm &= under.max(axis=0) >= _UNCONTESTED * under.sum(axis=0)
    chosen[is_firm] = under.argmax(axis=0)[is_firm]
    # A name that is left with nothing takes a component on which its examples have the majority.
    for name, majority in enumerate(under * (2 * under > under.sum(axis=0))):
        if name not in chosen and majority.any():
            chosen[majority.argmax()] = name
    return chosen


def likeness(components: Classes, levels: np.ndarray) -> np.ndarray:
    """From 0 to 1 for each pair: how near their log-matrices are, and how soon they are joined."""
    dated = components.by_date.means.swapaxes(0, 1)
    is_known = np.isfinite(dated).all(axis=2)
    matrices = components.layout.to_matrices(np.moveaxis(np.nan_to_num(dated), 2, 0))
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-4 * values.sum(axis=-1, keepdims=True) + 1e-300)
    logs = (vectors * np.log(values)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
    is_shared = is_known[:, None] & is_known
    squares = np.array([(np.abs(logs - own) ** 2).sum(axis=(2, 3)) for own in logs]) * is_shared
    squares = squares.sum(axis=2) / is_shared.sum(axis=2).clip(1)
    shares = components.counts / components.counts.sum()
    near = np.exp(-np.sqrt(squares / (shares @ squares @ shares or 1)))
    # Coarse levels count most. The first joins everything, and says nothing.
    weights = 1 / np.arange(2, len(levels) + 1) ** 2
    joined = np.tensordot(weights / weights.sum(), levels[1:, :, None] == levels[1:, None], 1)
    return (1 - _LEVELS_WEIGHT) * near + _LEVELS_WEIGHT * joined


def _report_contradictions(votes: Votes, names: np.ndarray) -> None:
    outvoted = []
    for example, shares in zip(votes.examples, votes.under, strict=True):
        winner = max(dict.fromkeys([example.name, *names]), key=lambda n: shares[names == n].sum())
        if winner != example.name:
            outvoted.append(f"{example.where} ({example.name}) is mapped as {winner}")
    if lost := sorted({example.name for example in votes.examples} - {*names}):
        warn(
            f"No class is named {', '.join(lost)}: the fit does not tell those examples from "
            "others. Check them, add more, or give those covers one name."
        )
    if outvoted:
        warn(
            f"{len(outvoted)} of {len(votes.examples)} examples contradict others on pixels that "
            f"look alike: {listed(outvoted)}."
        )
