"""One call of `fit`: its scene, seed, progress and checkpoint."""

from __future__ import annotations

import hashlib
import math
import secrets
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from vbwmm_dask.api.fitted import Classes, Fitted, History, SceneFacts
from vbwmm_dask.api.fitting.preparation import DEFAULT_SAMPLE_SIZE, Prepared, prepare
from vbwmm_dask.core.progress import Progress
from vbwmm_dask.io.atomic import StrPath
from vbwmm_dask.io.checkpoint import Checkpoint
from vbwmm_dask.io.scene import channels_of
from vbwmm_dask.kernels.passes import Rule


@dataclass(frozen=True)
class Run:
    scene: xr.DataArray
    seed: int
    progress: Progress
    checkpoint: Checkpoint

    @classmethod
    def start(
        cls,
        scene: xr.DataArray,
        options: dict[str, Any],
        progress: Progress,
        folder: StrPath | None,
    ) -> Run:
        seed = secrets.randbits(63) if options["random_state"] is None else options["random_state"]
        checkpoint = Checkpoint(folder, options, seed)
        return cls(scene, checkpoint.seed, progress, checkpoint)

    def prepare(
        self, filter: str, similarity_radius: int = 0, sample_size: int = DEFAULT_SAMPLE_SIZE
    ) -> Prepared:
        """Sample and check the scene. After this, the checkpoint can be read and written."""
        prepared = prepare(
            self.scene, filter, similarity_radius, sample_size, self.seed, self.progress
        )
        # The pixels identify a scene, so that it may move or be chunked anew between runs.
        digest = hashlib.sha256(np.nan_to_num(prepared.sample.cores).tobytes()).hexdigest()
        self.checkpoint.belongs_to(
            self.scene.attrs.get("source", "an array"),
            f"{prepared.pixels.layout.name} {prepared.pixels.shape} {digest}",
        )
        return prepared

    def outcome(
        self, prepared: Prepared, rule: Rule, classes: Classes, history: History, n_repaired: int
    ) -> Fitted:
        n_pixels = math.prod(prepared.pixels.shape)
        n_valid = min(round(classes.counts.sum()), n_pixels)
        channels = channels_of(self.scene)
        facts = SceneFacts(channels, prepared.input_looks, n_valid, n_pixels - n_valid, n_repaired)
        return Fitted(prepared.recipe, prepared.scale, rule, classes, history, facts)
