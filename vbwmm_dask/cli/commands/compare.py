"""`vbwmm compare`."""

from functools import partial
from math import isfinite
from typing import TYPE_CHECKING, Any

from vbwmm_dask.cli.console import Console, showing_progress
from vbwmm_dask.cli.job import Job
from vbwmm_dask.cli.messages import json_text, show, table
from vbwmm_dask.cli.options import OVERWRITE, output_option, panel
from vbwmm_dask.cli.summary import facts_of

if TYPE_CHECKING:
    from vbwmm_dask.classifiers.base import Classifier
    from vbwmm_dask.classifiers.comparison import Comparison

_ROW_NAMES = {"accuracy": "Overall", "kappa": "κ", "n_classes": "Classes", "seconds": "Fit (s)"}
_methods = panel("Methods")


def compare(
    *,
    truth: str | None = _methods("--truth", "LABELS", "Ground truth, to score the maps against."),
    methods: str | None = _methods(
        "--methods",
        "A,B,...",
        "Names as for classify's --method; +texture may end a variational one.",
        show_default="the paper's seven, freeman-durden-wishart and svvbwmm+texture",
    ),
    filter: str = _methods(
        "--filter", "FILTER", "auto, none, boxcar:N or refined-lee:N.", value="auto"
    ),
    n_classes: int | None = _methods(
        "--classes", "N", "So many classes, in the methods that take a count."
    ),
    covariance_similarity: bool | None = _methods(
        "--covariance-similarity", None, "Add it to the spatial methods."
    ),
    subsample: int | None = _methods(
        "--subsample", "N", "The pixels that standard- and relaxed-wishart test."
    ),
    random_state: int = _methods("--seed", "N", "Every method's seed.", value=0),
    output: str | None = output_option("--output -o", "FIGURE.png", "Draw the maps side by side."),
    overwrite: bool = OVERWRITE,
    console: Console,
    job: Job,
) -> None:
    """Run several methods on one scene, and compare their accuracy, looks and maps."""
    from vbwmm_dask.classifiers import comparison
    from vbwmm_dask.maps.scene_labels import labels_for
    from vbwmm_dask.views.comparison import save_comparison
    from vbwmm_dask.views.plots import check_figure

    given = {
        "n_classes": n_classes,
        "subsample": subsample,
        "covariance_similarity": covariance_similarity,
    }
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    usual = "freeman-durden-wishart", *comparison.DEFAULT_METHODS
    options["methods"] = usual if methods is None else methods.replace(",", " ").split()
    options |= {"filter": filter, "random_state": random_state}
    check = partial(check_figure, output, overwrite) if output else None
    with job.started([("--output", output)], [("--truth", truth)], check) as (scene,):
        labels = None if truth is None else labels_for(scene, truth, job.source.subset)
        with showing_progress(console.quiet) as progress:
            # So many fits' iterations would scroll the terminal away.
            options["progress"] = lambda step: step.note and progress(step)
            found = comparison.compare(scene, labels, **options)
        # First, so that the tables are not lost if the figure fails.
        show(json_text(_facts(found)) if console.as_json else _text(found))
        if output:
            save_comparison(output, found, overwrite, job.source.storage_options)
    if not output:
        console.report("For a figure of the maps, add --output FIGURE.png.")


def _facts(found: "Comparison") -> dict[str, Any]:
    methods = {
        name: facts_of(result.model)
        | {"seconds": result.seconds, "scores": result.scores and result.scores.to_dict()}
        for name, result in found.results.items()
    }
    return {
        "filter": found.filter,
        "methods": methods,
        "skipped": found.skipped,
        "looks_reference": found.reference,
        "looks": found.looks.reset_index().to_dict("records"),
    }


def _text(found: "Comparison") -> str:
    scores, looks = [["", *found.results]], [["", *found.looks.columns]]
    for key, values in found.table.iterrows():
        factor, digits = {"n_classes": (1, 0), "seconds": (1, 1)}.get(key, (100, 1))
        title = _ROW_NAMES.get(key, key.capitalize())
        scores.append([title, *(f"{factor * value:.{digits}f}" for value in values)])
    for label, values in found.looks.iterrows():
        looks.append([f"Class {label}", *map(looks_text, values)])
    settings = [(name, _settings(result.model)) for name, result in found.results.items()]
    settings += [(name, f"skipped: {reason}") for name, reason in found.skipped.items()]
    has_truth = found.truth is not None
    classes = "true classes" if has_truth else f"classes of {found.reference}"
    return (
        f"{'Accuracy (%)' if has_truth else 'Results'}\n{table(scores, left=1)}\n\n"
        f"Looks of the {classes}\n{table(looks, left=1)}\n\n"
        f"Settings (all others are the defaults)\n{table(settings, left=2)}"
    )


def looks_text(looks: float) -> str:
    return f"{looks:.1f}" if isfinite(looks) else "-"


def _settings(model: "Classifier") -> str:
    """The Python call that gives the method, which omits what is at its default."""
    text = repr(model)
    if getattr(model, "fixed_looks", None) == "nominal":
        text += f"; L = {model.looks_[0]:.1f}"
    return text if model.converged_ else f"{text}; stopped after {model.n_iter_} iterations"
