"""`vbwmm evaluate`."""

from collections.abc import Callable
from math import isnan
from typing import TYPE_CHECKING, Annotated

import typer

from vbwmm_dask.cli.messages import json_text, one_line, show, table
from vbwmm_dask.cli.options import JSON, panel

if TYPE_CHECKING:
    from vbwmm_dask.maps.scores import Scores

_truth = panel("Truth")
_ASSUMED = """\
Intervals are 95% confidence intervals, after Olofsson and others (2014). They assume that the
points were drawn at random within each class of this map, and named correctly. A rare cover's is
too narrow if it also occurs within a large class, where few points fall. A margin of 0 only means
that no point showed an error."""


def evaluate(
    labels: Annotated[str, typer.Argument(metavar="MAP", help="The map to score.")],
    truth: Annotated[
        str,
        typer.Argument(
            metavar="TRUTH",
            help="The named points of `vbwmm sample`. Or a raster, PNG, .npy, .mat, .zarr or .nc "
            "file of class numbers, with 0 for unlabelled; FILE:NAME picks a variable.",
        ),
    ],
    subset: str | None = _truth("--subset", "R0:R1,C0:C1", "Crop the truth."),
    name_field: str | None = _truth(
        "--name-field", "FIELD", "The points' column of names.", "name"
    ),
    as_json: bool = JSON,
) -> None:
    """Score a map against ground truth, or estimate its accuracy and areas from points."""
    from vbwmm_dask.maps import evaluation

    scores = evaluation.evaluate(labels, truth, subset=subset, name_field=name_field)
    if as_json:
        show(json_text(scores.to_dict()))
    elif scores.estimates is not None:
        show("\n\n".join([_confusion(scores), _estimates(scores), _ASSUMED]))
    else:
        show("\n\n".join([_overall(scores), _by_class(scores), _confusion(scores)]))


def _interval(value: float, margin: float, text: Callable[[float], str] = "{:.1%}".format) -> str:
    return "-" if isnan(value) else f"{text(value)} ± {'?' if isnan(margin) else text(margin)}"


def _estimates(scores: "Scores") -> str:
    from vbwmm_dask.maps.areas import hectares_text

    rows = []
    for own in scores.to_dict()["estimates"]:
        row = {"Date": own["time"]} if "time" in own else {}
        row |= {"Class": one_line(own["name"]), "Points": own["points"]}
        row["User's accuracy"] = _interval(own["users_accuracy"], own["users_margin"])
        row["Producer's accuracy"] = _interval(own["producers_accuracy"], own["producers_margin"])
        if isnan(own["mapped_hectares"]):
            row["Estimated share"] = _interval(own["share"], own["share_margin"])
        else:
            row["Mapped, ha"] = hectares_text(own["mapped_hectares"])
            row["Estimated, ha"] = _interval(own["hectares"], own["hectares_margin"], hectares_text)
        rows.append(row)
    accuracy = _interval(scores.accuracy, scores.accuracy_margin or 0)
    body = table([rows[0], *(row.values() for row in rows)], left=1 + ("Date" in rows[0]))
    return f"Overall accuracy: {accuracy}, from {scores.n_pixels:,} points\n\n{body}"


def _named(names: dict[int, str], label: int) -> str:
    return one_line(names.get(label, str(label)))


def _overall(scores: "Scores") -> str:
    rows = [
        ("Accuracy", f"{scores.accuracy:.2%}"),
        ("Kappa", f"{scores.kappa:.4f}"),
        ("Purity", f"{scores.purity:.2%}"),
        ("Clusters", scores.n_clusters),
        ("ARI", f"{scores.ari:.4f}"),
        ("Pixels", f"{scores.n_pixels:,} labelled, {scores.n_unclassified:,} of them unclassified"),
    ]
    return table(rows, left=2)


def _by_class(scores: "Scores") -> str:
    cluster_of = {c: _named(scores.cluster_names, k) for k, c in scores.matching.items()}
    rows = [
        (_named(scores.class_names, c), cluster_of.get(c, "-"), f"{scores.class_accuracy[c]:.2%}")
        for c in scores.classes
    ]
    return table([("Class", "Cluster", "Accuracy"), *rows])


def _confusion(scores: "Scores") -> str:
    names = [_named(scores.class_names, label) for label in scores.classes]
    rows = [(name, *counts) for name, counts in zip(names, scores.confusion, strict=True)]
    heading = "Pixels of each class (row) in each cluster (column)"
    if scores.estimates is not None:
        heading = "Points of each true cover (row) in each class of the map (column)"
    clusters = (_named(scores.cluster_names, label) for label in scores.clusters)
    return f"{heading}\n{table([('', *clusters), *rows])}"
