"""The one loop of every method: E step on the blocks, M step on their sums, until it converges.

For `VBWMM` these are the VE step and the VM step of the paper's Algorithm 1.
"""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from vbwmm_dask.analysis.preparation import Prepared
from vbwmm_dask.classifiers.fitted import Fitted
from vbwmm_dask.classifiers.saved.checkpoint import Checkpoint
from vbwmm_dask.core.progress import Progress, Step
from vbwmm_dask.engine.blocks import Blocks, feature_blocks
from vbwmm_dask.io.storage.documents import numbers_in
from vbwmm_dask.kernels.ve_step.interface import Sums


@dataclass(frozen=True)
class FitState:
    """A method's parameters, and its objective in nats per pixel after each pass of this stage."""

    parameters: Any
    objectives: tuple[float, ...] = ()
    n_repaired: int = 0
    n_earlier: int = 0  # The passes of earlier stages.

    @property
    def n_iter(self) -> int:
        return self.n_earlier + len(self.objectives)

    @property
    def change(self) -> float | None:
        return self.objectives[-1] - self.objectives[-2] if len(self.objectives) > 1 else None


class Steps(ABC):
    """What a method supplies to the loop. Its parameters are any object with `n_classes`."""

    filter: str
    max_iter: int
    tol: float
    _OBJECTIVES_KEY: ClassVar[str] = "objectives"

    @property
    def _halo(self) -> int:
        return 0

    @abstractmethod
    def _start(self, prepared: Prepared, blocks: Blocks, progress: Progress) -> Any: ...

    @abstractmethod
    def _step(self, parameters: Any, prepared: Prepared, blocks: Blocks) -> tuple[Any, float, Sums]:
        """The E step and the M step: new parameters, the objective, and the sums between them."""

    @abstractmethod
    def _finish(self, state: FitState, prepared: Prepared, blocks: Blocks) -> Fitted: ...

    @abstractmethod
    def _decode(self, prepared: Prepared, saved: dict[str, Any]) -> Any:
        """The parameters whose `encode` gave `saved`."""

    def _next_stage(self, state: FitState, blocks: Blocks) -> Any:
        """Parameters to iterate once more from, if the method has another stage."""
        return None

    def _has_converged(self, state: FitState) -> bool:
        return state.change is not None and abs(state.change) < self.tol

    def _iterate(self, prepared: Prepared, checkpoint: Checkpoint, progress: Progress) -> Fitted:
        state = self._restore(prepared, checkpoint)
        if state:
            progress(Step("fit", note=f"Resuming after {state.n_iter} iterations."))
        with feature_blocks(prepared.scenes, prepared.recipes, self._halo) as blocks:
            if state is None:
                blocks.prefetch()
                state = FitState(self._start(prepared, blocks, progress))
            self._save(state, checkpoint)
            while True:
                while len(state.objectives) < self.max_iter and not self._has_converged(state):
                    parameters, objective, sums = self._step(state.parameters, prepared, blocks)
                    objectives = (*state.objectives, objective)
                    state = FitState(parameters, objectives, sums.n_repaired, state.n_earlier)
                    self._save(state, checkpoint)
                    progress(Step("fit", state.n_iter, None, parameters.n_classes, state.change))
                if (parameters := self._next_stage(state, blocks)) is None:
                    return self._finish(state, prepared, blocks)
                state = replace(state, parameters=parameters, objectives=(), n_earlier=state.n_iter)

    def _save(self, state: FitState, checkpoint: Checkpoint) -> None:
        counts = {"n_repaired": state.n_repaired, "n_earlier": state.n_earlier}
        objectives = {self._OBJECTIVES_KEY: state.objectives}
        checkpoint.save(state.parameters.encode() | objectives | counts)

    def _restore(self, prepared: Prepared, checkpoint: Checkpoint) -> FitState | None:
        if not checkpoint.is_kept:
            return None
        # The pixels identify a scene, so that it may move or be chunked anew between runs.
        digest = hashlib.sha256()
        for sample in prepared.samples:
            for tile in sample.cores:
                digest.update(np.nan_to_num(tile).tobytes())
        kinds = " ".join(f"{scene.layout.name} {scene.shape}" for scene in prepared.scenes)
        return checkpoint.restore(
            prepared.scene.metadata.source or "an array",
            f"{kinds} {digest.hexdigest()}",
            lambda saved: FitState(
                self._decode(prepared, saved),
                tuple(numbers_in(saved, self._OBJECTIVES_KEY, -1).tolist()),
                int(saved["n_repaired"]),
                int(saved.get("n_earlier", 0)),
            ),
        )
