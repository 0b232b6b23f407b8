"""How much a command says: its progress, its summary and its JSON."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from vbwmm_dask.cli.messages import json_text, say, show
from vbwmm_dask.cli.options import JSON, QUIET
from vbwmm_dask.core.progress import Progress, reporting, silent
from vbwmm_dask.views.progress import ProgressDisplay


@contextmanager
def showing_progress(quiet: bool, stage: str = "") -> Iterator[Progress]:
    """Yield a `progress` callback. With `stage`, long work that is given none shows as that."""
    display = nullcontext(silent) if quiet else ProgressDisplay()
    with display as progress, reporting(stage, progress if stage else None):
        yield progress


@dataclass(frozen=True)
class Console:
    """The options `--json` and `--quiet`."""

    as_json: bool = JSON
    quiet: bool = QUIET

    def report(self, summary: str, facts: Mapping[str, Any] | None = None) -> None:
        """Give the summary on stderr unless it is quiet, and the facts on stdout if asked."""
        if not self.quiet:
            say(summary)
        if self.as_json and facts is not None:
            show(json_text(facts))
