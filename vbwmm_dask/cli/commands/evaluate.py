"""`vbwmm evaluate`."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from vbwmm_dask.cli.messages import one_line, show, show_json, table
from vbwmm_dask.cli.options import AsJson, panel

if TYPE_CHECKING:
    import pandas as pd

    from vbwmm_dask.maps.evaluation import Scores

_ASSUMED = """\
Intervals are of 95%, after Olofsson and others (2014). They assume that the points were drawn at
random within each class of this very map, and named rightly. A rare class's is too narrow if it
also lies within a large class, where few points fall. A margin of 0 only means that no point
showed an error."""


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
    subset: Annotated[
        str | None,
        panel("Truth")("--subset", "R0:R1,C0:C1", "The part of the truth to score against."),
    ] = None,
    name_field: Annotated[
        str | None, panel("Truth")("--name-field", "FIELD", "The points' column of names.", "name")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Score a map against ground truth, or estimate its accuracy and areas from points."""
    from vbwmm_dask.maps import evaluation

    scores = evaluation.evaluate(labels, truth, subset=subset, name_field=name_field)
    if as_json:
        show_json(scores.to_dict())
    elif scores.estimates is not None:
        show("\n\n".join([_confusion(scores), *_estimates(scores, scores.estimates), _ASSUMED]))
    else:
        show("\n\n".join([_overall(scores), _by_class(scores), _confusion(scores)]))


def _estimates(scores: "Scores", estimates: "pd.DataFrame") -> Iterator[str]:
    from vbwmm_dask.io.tables.label_map import date_texts
    from vbwmm_dask.maps.areas import hectares_text

    def interval(
        value: float, margin: float, text: Callable[[float], str] = "{:.1%}".format
    ) -> str:
        return (
            " ± ".join(text(n) if n == n else "?" for n in (value, margin))
            if value == value
            else "-"
        )

    accuracy = interval(scores.accuracy, scores.accuracy_margin or 0)
    yield f"Overall accuracy: {accuracy}, from {scores.n_pixels:,} points"
    in_hectares, rows = estimates["mapped_hectares"].notna().all(), []
    for row in estimates.itertuples():
        users = interval(row.users_accuracy, row.users_margin)
        producers = interval(row.producers_accuracy, row.producers_margin)
        areas = [interval(row.share, row.share_margin)]
        if in_hectares:
            estimated = interval(row.hectares, row.hectares_margin, hectares_text)
            areas = [hectares_text(row.mapped_hectares), estimated]
        rows.append([one_line(row.name), row.points, users, producers, *areas])
    area_headings = ["Mapped, ha", "Estimated, ha"] if in_hectares else ["Estimated share"]
    rows.insert(0, ["Class", "Points", "User's accuracy", "Producer's accuracy", *area_headings])
    if is_dated := "time" in estimates:
        dates = ["Date", *date_texts(estimates["time"].to_numpy())]
        rows = [[date, *row] for date, row in zip(dates, rows, strict=True)]
    yield table(rows, left=1 + is_dated)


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
