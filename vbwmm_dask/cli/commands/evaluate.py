"""`vbwmm evaluate`."""

from typing import TYPE_CHECKING, Annotated

import typer

from vbwmm_dask.cli.messages import show, show_json, table
from vbwmm_dask.cli.options import AsJson, panel

if TYPE_CHECKING:
    from vbwmm_dask.maps.evaluation import Scores


def evaluate(
    labels: Annotated[str, typer.Argument(metavar="MAP", help="The map to score.")],
    truth: Annotated[
        str,
        typer.Argument(
            metavar="TRUTH",
            help="A raster, PNG, .npy, .mat, .zarr or .nc file of class numbers, with 0 for "
            "unlabelled. FILE:NAME picks a variable.",
        ),
    ],
    subset: Annotated[
        str | None,
        panel("Truth")("--subset", "R0:R1,C0:C1", "The part of the truth to score against."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Score a map against ground truth."""
    from vbwmm_dask.maps import evaluation

    scores = evaluation.evaluate(labels, truth, subset=subset)
    if as_json:
        show_json(scores.to_dict())
    else:
        show("\n\n".join([_overall(scores), _by_class(scores), _confusion(scores)]))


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
    cluster_of = {true_class: cluster for cluster, true_class in scores.matching.items()}
    rows = [(c, cluster_of.get(c, "-"), f"{scores.class_accuracy[c]:.2%}") for c in scores.classes]
    return table([("Class", "Cluster", "Accuracy"), *rows])


def _confusion(scores: "Scores") -> str:
    rows = [(c, *counts) for c, counts in zip(scores.classes, scores.confusion, strict=True)]
    heading = "Pixels of each class (row) in each cluster (column)"
    return f"{heading}\n{table([('', *scores.clusters), *rows])}"
