"""The frame of every command that computes on a scene, and writes something."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from vbwmm_dask.cli.cluster import ClusterOptions
from vbwmm_dask.cli.options import SceneOptions
from vbwmm_dask.io.storage.clashes import Named, check_clashes, inputs_of
from vbwmm_dask.io.storage.journal import resumable


@dataclass(frozen=True)
class Job:
    source: SceneOptions
    cluster: ClusterOptions

    @contextmanager
    def started(
        self,
        outputs: Sequence[Named],
        inputs: Sequence[Named] = (),
        check_outputs: Callable[[dict[str, Any]], object] | None = None,
        checkpoint: str | None = None,
        as_one: bool = True,
    ) -> Iterator[list[Any]]:
        """Check the outputs, connect to the cluster, and yield what `SceneOptions.open` gives.

        `inputs` are those beside the scene. `check_outputs` takes the storage options, and is
        called once it is known which outputs an earlier run with this `checkpoint` left.
        """
        from vbwmm_dask.classifiers.saved.checkpoint import FILE_NAME

        source, state = self.source, checkpoint and f"{checkpoint.rstrip('/')}/{FILE_NAME}"
        outputs = [*outputs, ("--checkpoint", state)]
        check_clashes(outputs, [*inputs, *inputs_of(source.paths)])
        with resumable(checkpoint, source.storage_options):
            if check_outputs:
                check_outputs(source.storage_options)
            with self.cluster.connect():
                scenes = source.open(as_one)
                # Only now are all the scene's files known.
                check_clashes(outputs, inputs_of(source.paths, *scenes))
                yield scenes
