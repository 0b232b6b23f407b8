"""Give each component of a fit the name of the examples that speak for it."""

from __future__ import annotations

import warnings

import numpy as np

from vbwmm_dask.core.errors import InputWarning
from vbwmm_dask.maps.votes import Votes, listed
from vbwmm_dask.model.classes import Classes


def name_components(votes: Votes, components: Classes, levels: np.ndarray) -> np.ndarray:
    """Each component's name. Examples that end under another name are reported."""
    names, own = np.unique([example.name for example in votes.examples], return_inverse=True)
    members = np.eye(len(names))[own].T
    chosen = assign(members @ votes.under, members @ votes.around, components, levels)
    _report_contradictions(votes, names.astype(object)[chosen])
    return names.astype(object)[chosen]


def assign(
    under: np.ndarray, around: np.ndarray, components: Classes, levels: np.ndarray
) -> np.ndarray:
    """The row of votes (name, component) that wins each component."""
    votes, chosen = under + around, np.full(len(components), -1)
    for owners in levels[::-1]:
        shared = votes @ (owners[:, None] == owners)
        is_settled = (chosen < 0) & (shared.sum(axis=0) > 0.2)
        chosen[is_settled] = shared.argmax(axis=0)[is_settled]
    return chosen


def _report_contradictions(votes: Votes, names: np.ndarray) -> None:
    outvoted = []
    for example, shares in zip(votes.examples, votes.under, strict=True):
        winner = max(dict.fromkeys([example.name, *names]), key=lambda n: shares[names == n].sum())
        if winner != example.name:
            outvoted.append(f"{example.where} ({example.name}) is mapped as {winner}")
    if lost := sorted({example.name for example in votes.examples} - {*names}):
        warnings.warn(
            f"No class is named {', '.join(lost)}: the fit does not tell those examples from "
            "others. Check them, or add more.",
            InputWarning,
            stacklevel=4,
        )
    if outvoted:
        warnings.warn(
            f"{len(outvoted)} of {len(votes.examples)} examples contradict others on pixels that "
            f"look alike: {listed(outvoted)}.",
            InputWarning,
            stacklevel=4,
        )
