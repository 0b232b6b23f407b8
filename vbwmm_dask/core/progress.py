"""What long work reports while it runs."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """One report. Fields that do not apply to the stage are None.

    `stage` is "sample", "compile", "search", "fit" or "write". `iteration` counts up
    to `total`, where that is known. `change` is that of the method's objective (for `VBWMM`, the
    bound), in nats per valid pixel. `note` is a sentence for the user, such as the filter that
    was chosen.
    """

    stage: str
    iteration: int | None = None
    total: int | None = None
    n_classes: int | None = None
    change: float | None = None
    note: str | None = None


Progress = Callable[[Step], object]


def silent(step: Step) -> None:
    """The default: report nothing."""
