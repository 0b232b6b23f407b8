"""The classifiers' options as flags. Their defaults and ranges are the classifiers' own."""

from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any

from vbwmm_dask.cli.options import panel
from vbwmm_dask.core.errors import InputError

if TYPE_CHECKING:
    from vbwmm_dask.api.classifier import Classifier

_main, _spatial, _priors, _search = map(
    panel, ("Classes", "Neighbourhood", "Priors", "Search and convergence")
)


@dataclass(frozen=True)
class MethodOptions:
    """Fields are named as in Python. None means that the user did not set the option."""

    method: Annotated[
        str,
        _main(
            "--method",
            "NAME",
            "svvbwmm (spatial) or vbwmm; for comparison svwmm, wmm, h-alpha-wishart, "
            "h-a-alpha-wishart, standard-wishart or relaxed-wishart.",
            show_default=True,
        ),
    ] = "svvbwmm"
    n_classes: Annotated[
        int | None, _main("--classes", "N", "Exactly so many classes.", show_default="automatic")
    ] = None
    detail: Annotated[
        float | None,
        _main("--detail", "X", "Above 1 finds more classes, below 1 fewer.", show_default="1"),
    ] = None
    filter: Annotated[
        str | None,
        _main("--filter", "FILTER", "auto, none, boxcar:N or refined-lee:N.", show_default="auto"),
    ] = None
    texture: Annotated[
        bool | None,
        _main("--texture", None, "Let power vary within a class, as in cities and seas."),
    ] = None
    random_state: Annotated[
        int, _main("--seed", "N", "The seed of the sample and the start.", show_default=True)
    ] = 0

    window: Annotated[
        int | None, _spatial("--window", "N", "The neighbourhood's side.", show_default="5")
    ] = None
    sweeps: Annotated[
        int | None,
        _spatial(
            "--sweeps", "N", "How often neighbours update each other in a pass.", show_default="2"
        ),
    ] = None
    covariance_similarity: Annotated[
        bool | None,
        _spatial(
            "--covariance-similarity/--no-covariance-similarity",
            None,
            "Average each pixel with the neighbours that resemble it.",
            show_default="off",
        ),
    ] = None

    alpha0: Annotated[
        float | None,
        _priors(
            "--alpha0",
            "X",
            "The concentration of class weights; less smooths more.",
            show_default="0.1",
        ),
    ] = None
    beta0: Annotated[
        float | None,
        _priors("--beta0", "X", "The weight of a class's prior mean, in pixels.", show_default="1"),
    ] = None
    a0: Annotated[
        float | None,
        _priors(
            "--a0",
            "X",
            "The power in the looks' prior, L^(a0−1) exp(−b0·L − c0/L).",
            show_default="from the nominal looks",
        ),
    ] = None
    b0: Annotated[
        float | None, _priors("--b0", "X", "That prior's penalty on many looks.", show_default="1")
    ] = None
    c0: Annotated[
        float | None, _priors("--c0", "X", "That prior's penalty on few looks.", show_default="1")
    ] = None
    nominal_looks: Annotated[
        float | None,
        _priors(
            "--nominal-looks",
            "X",
            "The looks to expect after the filter.",
            show_default="estimated",
        ),
    ] = None
    fixed_looks: Annotated[
        str | None,
        _priors("--fixed-looks", "X|nominal", "Give every class these looks, and infer none."),
    ] = None
    looks_posterior: Annotated[
        str | None,
        _priors(
            "--looks-posterior", "KIND", "exact, or the paper's closed-form.", show_default="exact"
        ),
    ] = None

    merge: Annotated[
        bool | None,
        _search(
            "--merge/--no-merge",
            None,
            "Merge similar classes, or only prune by --beta0 as the paper does.",
            show_default="on",
        ),
    ] = None
    initial_classes: Annotated[
        int | None,
        _search(
            "--initial-classes",
            "N",
            "How many classes the search starts with.",
            show_default="automatic",
        ),
    ] = None
    sample_size: Annotated[
        int | None,
        _search("--sample-size", "N", "How many pixels the search sees.", show_default="1000000"),
    ] = None
    max_iter: Annotated[
        int | None, _search("--max-iter", "N", "The most passes over the scene.", show_default="50")
    ] = None
    tol: Annotated[
        float | None,
        _search(
            "--tol",
            "X",
            "Stop when the bound changes by less, in nats per pixel.",
            show_default="0.01",
        ),
    ] = None

    def classifier(self) -> "Classifier":
        """The chosen method, with options that it has and that are in range."""
        from vbwmm_dask.api import methods
        from vbwmm_dask.api.options import check_options

        given = {name: value for name, value in asdict(self).items() if value is not None}
        del given["method"]
        if "fixed_looks" in given:
            given["fixed_looks"] = _number_or_word(given["fixed_looks"])
        if hasattr(methods, "make_classifier"):
            classifier = methods.make_classifier(self.method, **given)
        else:
            classifier = methods.VBWMM(spatial=self.method == "svvbwmm", **given)
        check_options(classifier)
        return classifier


def _number_or_word(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text
