"""What a command says of a fitted model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from vbwmm_dask.cli.messages import counted

if TYPE_CHECKING:
    from vbwmm_dask.classifiers.base import Classifier


def facts_of(model: Classifier) -> dict[str, Any]:
    """For `--json`. Item k of a list of classes belongs to label k + 1."""
    return {
        "n_classes": model.n_classes_,
        "looks": model.looks_,
        "looks_interval": model.looks_interval_,
        "texture": model.texture_,
        "shares": model.shares_,
        "n_iter": model.n_iter_,
        "converged": model.converged_,
        "lower_bounds": model.lower_bounds_,
        "filter": model.filter_,
        "pixels": model.pixel_counts_,
        "parameters": model.get_params(),
    }


def summary_of(model: Classifier) -> str:
    pixels = model.pixel_counts_
    classes = counted(model.n_classes_, "class", "classes")
    iterations = counted(model.n_iter_, "iteration", "iterations")
    lines = [
        f"{classes}; {'converged' if model.converged_ else 'stopped'} after {iterations}.",
        "Looks by label: " + " ".join(f"{looks:.1f}" for looks in model.looks_),
        f"Filter: {model.filter_}. Pixels: {pixels['valid']:,} valid, {pixels['masked']:,} masked, "
        f"{pixels['repaired']:,} repaired.",
    ]
    return "\n".join(lines)
