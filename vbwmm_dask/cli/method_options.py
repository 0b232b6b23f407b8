"""The classifiers' options as flags. Their defaults and ranges are the classifiers' own."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

from vbwmm_dask.cli.help import ADVANCED_PANELS, HelpAll
from vbwmm_dask.cli.options import panel

if TYPE_CHECKING:
    from vbwmm_dask.classifiers.base import Classifier


_main, _spatial = panel("Classes"), panel("Neighbourhood")
_methods, _priors, _search, _em = map(panel, ADVANCED_PANELS)


@dataclass(frozen=True)
class MethodOptions:
    """Fields are named as in Python. None means that the user did not set the option."""

    n_classes: int | None = _main(
        "--classes", "N", "Exactly so many classes.", "automatic; Freeman-Durden 15"
    )
    detail: float | None = _main("--detail", "X", "Above 1 finds more classes, below 1 fewer.", "1")
    dates: str | None = _main(
        "--dates",
        "MODE",
        "together: one map, of temporal signatures. apart: a map for each date.",
        "together; the -wishart methods apart",
    )
    filter: str | None = _main(
        "--filter", "FILTER", "auto, none, boxcar:N or refined-lee:N.", "auto"
    )
    texture: bool | None = _main(
        "--texture", None, "Let power vary within a class, as in cities and seas."
    )
    random_state: int = _main("--seed", "N", "The seed of the sample and the start.", value=0)

    window: int | None = _spatial("--window", "N", "The neighbourhood's side.", "5")
    sweeps: int | None = _spatial(
        "--sweeps", "N", "How often neighbours update each other in a pass.", "2"
    )
    covariance_similarity: bool | None = _spatial(
        "--covariance-similarity", None, "Average each pixel with the neighbours that resemble it."
    )

    method: str = _methods(
        "--method",
        "NAME",
        "svvbwmm (spatial) or vbwmm; paper, for the algorithm and settings as published; for "
        "comparison svwmm, wmm, h-alpha-wishart, h-a-alpha-wishart, "
        "freeman-durden-wishart, standard-wishart or relaxed-wishart.",
        value="svvbwmm",
    )

    alpha0: float | None = _priors(
        "--alpha0", "X", "The concentration of class weights; less smooths more.", "0.1"
    )
    beta0: float | None = _priors(
        "--beta0", "X", "The weight of a class's prior mean, in pixels.", "1"
    )
    a0: float | None = _priors(
        "--a0",
        "X",
        "The power in the looks' prior, L^(a0−1) exp(−b0·L − c0/L).",
        "from the nominal looks",
    )
    b0: float | None = _priors("--b0", "X", "That prior's penalty on many looks.", "1")
    c0: float | None = _priors("--c0", "X", "That prior's penalty on few looks.", "1")
    nominal_looks: float | None = _priors(
        "--nominal-looks", "X", "The looks to expect after the filter.", "estimated"
    )
    fixed_looks: str | None = _priors(
        "--fixed-looks", "X|nominal", "Give every class these looks, and infer none."
    )
    looks_posterior: str | None = _priors(
        "--looks-posterior", "KIND", "exact, or the paper's closed-form.", "exact"
    )

    merge: bool | None = _search(
        "--merge/--no-merge",
        None,
        "Find classes by the superpixel search, or by k-means and pruning by --beta0.",
        "on",
    )
    initial_classes: int | None = _search(
        "--initial-classes", "N", "How many classes the search starts with.", "automatic"
    )
    kmeans_on: str | None = _search(
        "--kmeans-on", "KIND", "With --no-merge: logarithms or diagonals.", "logarithms"
    )
    sample_size: int | None = _search(
        "--sample-size", "N", "How many pixels the search sees.", "1000000"
    )
    max_iter: int | None = _search(
        "--max-iter", "N", "The most passes over the scene.", "50; H/α and Freeman-Durden 10"
    )
    tol: float | None = _search(
        "--tol",
        "X",
        "Stop at a smaller change, in nats per pixel.",
        "0.01; H/α and Freeman-Durden 0",
    )

    confidence_level: float | None = _em(
        "--confidence-level", "X", "Of the tests that split and merge.", "0.99"
    )
    subsample: int | None = _em("--subsample", "N", "How many pixels those tests see.", "2000")
    max_classes: int | None = _em("--max-classes", "N", "Split no further than this.", "32")

    help_all: HelpAll = None

    def classifier(self) -> "Classifier":
        """The chosen method, given only the options that the user set."""
        from vbwmm_dask.classifiers.methods import make_classifier

        given = {name: value for name, value in asdict(self).items() if value is not None}
        with suppress(KeyError, ValueError):
            given["fixed_looks"] = float(given["fixed_looks"])
        return make_classifier(**given)
