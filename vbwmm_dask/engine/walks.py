"""Runs of blocks that one task reads from files, keeping the halos that it will need again."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TypeVar

import numpy as np

from vbwmm_dask.core.source import Source
from vbwmm_dask.engine.pieces import Box, Cells, Piece, paste
from vbwmm_dask.engine.pixels import read_box

T = TypeVar("T")


@dataclass(frozen=True)
class Walk:
    """Blocks of one scene, in order. With `cells`, files are read in those, each only once."""

    sources: tuple[Source, ...]
    blocks: tuple[Box, ...]
    halo: int
    cells: Cells | None

    def reads(self) -> dict[Box, list[int]]:
        """What is read, in order, each with the numbers of the blocks that need it."""
        whole, users = Box(0, 0, *self.sources[0].shape), defaultdict(list)
        for number, block in enumerate(self.blocks):
            padded = block.padded(self.halo) & whole
            for box in self.cells.meeting(padded) if self.cells else [padded]:
                users[box].append(number)
        return users

    def __iter__(self) -> Iterator[tuple[Box, np.ndarray]]:
        """Each block with its padded planes. The next read goes on while the caller computes."""
        reads, held = self.reads(), defaultdict(list)
        boxes, padded = list(reads), [block.padded(self.halo) for block in self.blocks]
        waiting = np.bincount([number for users in reads.values() for number in users])
        ready = 0
        with ThreadPoolExecutor(1, "vbwmm-read") as reader:
            ahead = reader.submit(read_box, self.sources, boxes[0])
            for following, box in enumerate(boxes, 1):
                piece = Piece(ahead.result(), box)
                if following < len(boxes):
                    ahead = reader.submit(read_box, self.sources, boxes[following])
                for number in reads[box]:
                    part = piece.part(padded[number])
                    held[number].append(part if number == ready else part.copy())
                    waiting[number] -= 1
                del piece, part
                while ready < len(padded) and not waiting[ready]:
                    yield self.blocks[ready], paste(padded[ready], held.pop(ready))
                    ready += 1

    def in_panels(self, n_runs: float) -> Walk:
        """Panel by panel, so that as many equal runs are near square, and share few cells."""
        rows, cols = self.sources[0].shape
        n_panels = max(round(math.sqrt(n_runs * cols / rows)), 1)
        order = sorted(self.blocks, key=lambda b: (b.left + b.right) * n_panels // (2 * cols))
        return replace(self, blocks=tuple(order))


def in_runs(items: Sequence[T], weights: Sequence[int], n_runs: int) -> list[list[T]]:
    """At most `n_runs` stretches of about equal weight."""
    if n_runs >= len(items):
        return [[item] for item in items]
    numbers = (np.cumsum(weights) - np.divide(weights, 2)) * n_runs // sum(weights)
    runs = groupby(zip(numbers, items, strict=True), lambda pair: pair[0])
    return [[item for _, item in run] for _, run in runs]


def share_walks(walks: dict[int, Walk], n_runs: int) -> tuple[list[dict[int, Walk]], float]:
    """Cut the walks of whole scenes into runs. Give the pixels read for each one there is, too."""
    total = sum(block.area for walk in walks.values() for block in walk.blocks)
    squared = {
        scene: walk.in_panels(n_runs * math.prod(walk.sources[0].shape) / total)
        for scene, walk in walks.items()
    }
    plans = [_cut(order, n_runs) for order in (walks, squared)]
    read = [sum(_pixels_read(walk) for run in plan for walk in run.values()) for plan in plans]
    return plans[int(np.argmin(read))], min(read) / total


def _cut(walks: dict[int, Walk], n_runs: int) -> list[dict[int, Walk]]:
    blocks = [(scene, block) for scene, walk in walks.items() for block in walk.blocks]
    return [
        {
            scene: replace(walks[scene], blocks=tuple(block for _, block in own))
            for scene, own in groupby(run, lambda pair: pair[0])
        }
        for run in in_runs(blocks, [block.area for _, block in blocks], n_runs)
    ]


def _pixels_read(walk: Walk) -> int:
    """Without cells, the halos cost the same however the blocks are shared."""
    return sum(box.area for box in (walk.reads() if walk.cells else walk.blocks))
