"""How much a command says: its progress, its summary and its JSON."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from vbwmm_dask.cli.messages import say, show_json
from vbwmm_dask.cli.options import AsJson, Quiet
from vbwmm_dask.core.progress import Progress, silent


@dataclass(frozen=True)
class Console:
    """The options `--json` and `--quiet`."""

    as_json: AsJson = False
    quiet: Quiet = False

    @contextmanager
    def progress(self) -> Iterator[Progress]:
        """Yield what takes each `Step` of long work."""
        if self.quiet:
            yield silent
            return

        from vbwmm_dask.views.progress import ProgressDisplay

        with ProgressDisplay() as display:
            yield display

    def report(self, summary: str, facts: Mapping[str, Any] | None = None) -> None:
        """Give the summary on stderr unless it is quiet, and the facts on stdout if asked."""
        if not self.quiet:
            say(summary)
        if self.as_json and facts is not None:
            show_json(facts)
