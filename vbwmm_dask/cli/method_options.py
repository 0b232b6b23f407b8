"""The classifiers' options as flags. Their defaults and ranges are the classifiers' own."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

from vbwmm_dask.cli.help import ADVANCED_PANELS, HelpAll
from vbwmm_dask.cli.options import not_empty, output_option, panel

if TYPE_CHECKING:
    from vbwmm_dask.classifiers.base import Classifier

_main = panel("Classes")
_spatial = panel("Neighbourhood")
_methods, _priors, _search, _em = map(panel, ADVANCED_PANELS)

CheckpointFolder = Annotated[
    str | None,
    output_option(
        "--checkpoint",
        "DIR",
        "Keep the state in this folder or URL. The same command resumes.",
        callback=not_empty,
    ),
]


def checkpoint_file(folder: str | None) -> tuple[str, str | None]:
    """The file of a `--checkpoint`, to be checked against the other outputs."""
    from vbwmm_dask.classifiers.saved.checkpoint import FILE_NAME

    return "--checkpoint", folder and f"{folder.rstrip('/')}/{FILE_NAME}"


@dataclass(frozen=True)
class MethodOptions:
    """Fields are named as in Python. None means that the user did not set the option."""

    n_classes: Annotated[
        int | None, _main("--classes", "N", "Exactly so many classes.", "automatic")
    ] = None
    detail: Annotated[
        float | None,
        _main("--detail", "X", "Above 1 finds more classes, below 1 fewer.", "1"),
    ] = None
    dates: Annotated[
        str | None,
        _main(
            "--dates",
            "MODE",
            "together: one map, of temporal signatures. apart: a map for each date.",
            "together; H/α and standard- or relaxed-wishart apart",
        ),
    ] = None
    filter: Annotated[
        str | None,
        _main("--filter", "FILTER", "auto, none, boxcar:N or refined-lee:N.", "auto"),
    ] = None
    texture: Annotated[
        bool | None,
        _main("--texture", None, "Let power vary within a class, as in cities and seas."),
    ] = None
    random_state: Annotated[int, _main("--seed", "N", "The seed of the sample and the start.")] = 0

    window: Annotated[int | None, _spatial("--window", "N", "The neighbourhood's side.", "5")] = (
        None
    )
    sweeps: Annotated[
        int | None,
        _spatial("--sweeps", "N", "How often neighbours update each other in a pass.", "2"),
    ] = None
    covariance_similarity: Annotated[
        bool | None,
        _spatial(
            "--covariance-similarity",
            None,
            "Average each pixel with the neighbours that resemble it.",
        ),
    ] = None

    method: Annotated[
        str,
        _methods(
            "--method",
            "NAME",
            "svvbwmm (spatial) or vbwmm; for comparison svwmm, wmm, h-alpha-wishart, "
            "h-a-alpha-wishart, standard-wishart or relaxed-wishart.",
        ),
    ] = "svvbwmm"

    alpha0: Annotated[
        float | None,
        _priors("--alpha0", "X", "The concentration of class weights; less smooths more.", "0.1"),
    ] = None
    beta0: Annotated[
        float | None,
        _priors("--beta0", "X", "The weight of a class's prior mean, in pixels.", "1"),
    ] = None
    a0: Annotated[
        float | None,
        _priors(
            "--a0",
            "X",
            "The power in the looks' prior, L^(a0−1) exp(−b0·L − c0/L).",
            "from the nominal looks",
        ),
    ] = None
    b0: Annotated[
        float | None, _priors("--b0", "X", "That prior's penalty on many looks.", "1")
    ] = None
    c0: Annotated[float | None, _priors("--c0", "X", "That prior's penalty on few looks.", "1")] = (
        None
    )
    nominal_looks: Annotated[
        float | None,
        _priors("--nominal-looks", "X", "The looks to expect after the filter.", "estimated"),
    ] = None
    fixed_looks: Annotated[
        str | None,
        _priors("--fixed-looks", "X|nominal", "Give every class these looks, and infer none."),
    ] = None
    looks_posterior: Annotated[
        str | None,
        _priors("--looks-posterior", "KIND", "exact, or the paper's closed-form.", "exact"),
    ] = None

    merge: Annotated[
        bool | None,
        _search(
            "--merge/--no-merge",
            None,
            "Merge similar classes, or only prune by --beta0 as the paper does.",
            "on",
        ),
    ] = None
    initial_classes: Annotated[
        int | None,
        _search("--initial-classes", "N", "How many classes the search starts with.", "automatic"),
    ] = None
    sample_size: Annotated[
        int | None,
        _search("--sample-size", "N", "How many pixels the search sees.", "1000000"),
    ] = None
    max_iter: Annotated[
        int | None,
        _search("--max-iter", "N", "The most passes over the scene.", "50; H/α methods 10"),
    ] = None
    tol: Annotated[
        float | None,
        _search(
            "--tol", "X", "Stop at a smaller change, in nats per pixel.", "0.01; H/α methods 0"
        ),
    ] = None

    confidence_level: Annotated[
        float | None, _em("--confidence-level", "X", "Of the tests that split and merge.", "0.99")
    ] = None
    subsample: Annotated[
        int | None, _em("--subsample", "N", "How many pixels those tests see.", "2000")
    ] = None
    max_classes: Annotated[
        int | None, _em("--max-classes", "N", "Split no further than this.", "32")
    ] = None

    help_all: HelpAll = None

    def classifier(self) -> "Classifier":
        """The chosen method, given only the options that the user set."""
        from vbwmm_dask.classifiers.methods import make_classifier

        given = {name: value for name, value in asdict(self).items() if value is not None}
        if "fixed_looks" in given:
            given["fixed_looks"] = _number_or_word(given["fixed_looks"])
        return make_classifier(**given)


def _number_or_word(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text
