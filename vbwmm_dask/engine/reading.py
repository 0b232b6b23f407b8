"""Read blocks from files so that each stored chunk is decoded about once.

A compressed file is decoded in whole chunks, and a block with its halo touches up to nine. So one
task takes a batch of neighbouring blocks, reads each chunk once, and holds on to the strips that
the halos of its later blocks need.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from vbwmm_dask.engine.boxes import Box, ChunkIndex, Piece, Read, paste
from vbwmm_dask.engine.grid import Grid


@dataclass(frozen=True)
class ReadSchedule:
    """The blocks of a scene's `grid` that one task reads, in order.

    With `chunks`, the files are read in those windows, each once. Without, each block is read
    together with its halo.
    """

    grid: Grid
    blocks: Sequence[Box]
    halo: int
    chunks: ChunkIndex | None

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.grid[0]), sum(self.grid[1])

    def reads(self) -> dict[Box, list[int]]:
        """The windows to read, in order, each with the numbers of the blocks that need it."""
        whole, needed_by = Box(0, 0, *self.shape), defaultdict(list)
        for number, block in enumerate(self.blocks):
            padded = block.padded(self.halo) & whole
            for box in self.chunks.overlapping(padded) if self.chunks else [padded]:
                needed_by[box].append(number)
        return needed_by

    def run(self, read: Read) -> Iterator[tuple[Box, np.ndarray]]:
        """Each block with its padded planes. The next read goes on while the caller computes."""
        reads, held = self.reads(), defaultdict[int, list[Piece]](list)
        padded = [block.padded(self.halo) for block in self.blocks]
        # On a batch's border only a strip is needed, which may lie in fewer stored chunks.
        boxes = [box & Box.around(padded[n] for n in numbers) for box, numbers in reads.items()]
        n_missing = np.bincount([number for numbers in reads.values() for number in numbers])
        next_block = 0
        with ThreadPoolExecutor(1, "vbwmm-read") as reader:
            ahead = reader.submit(read, boxes[:1])
            for following, numbers in enumerate(reads.values(), 1):
                piece = ahead.result().pop()
                if following < len(boxes):
                    ahead = reader.submit(read, [boxes[following]])
                for number in numbers:
                    # A view would keep the whole chunk in memory until a later block is due.
                    held[number] += [piece] if number == next_block else piece.cut([padded[number]])
                    n_missing[number] -= 1
                del piece
                while next_block < len(padded) and not n_missing[next_block]:
                    yield self.blocks[next_block], paste(padded[next_block], *held.pop(next_block))
                    next_block += 1

    def in_columns(self, n_batches: float) -> ReadSchedule:
        """Reordered into vertical bands, so that this many equal batches come out near square.

        Square batches have shorter borders than rows have, and so share fewer chunks.
        """
        rows, cols = self.shape
        n_bands = max(round(math.sqrt(n_batches * cols / rows)), 1)
        order = sorted(self.blocks, key=lambda b: (b.left + b.right) * n_bands // (2 * cols))
        return replace(self, blocks=order)


def split_schedules(
    schedules: dict[int, ReadSchedule], n_batches: int
) -> tuple[list[dict[int, ReadSchedule]], float]:
    """Cut the schedules of whole scenes, by scene number, into batches of about equal area.

    They are cut in rows or in columns, whichever reads less. The second result is the read
    amplification: the pixels read, for each pixel of the scenes.
    """
    total = sum(block.area for schedule in schedules.values() for block in schedule.blocks)
    in_columns = {
        scene: schedule.in_columns(n_batches * math.prod(schedule.shape) / total)
        for scene, schedule in schedules.items()
    }
    plans = [_cut(order, n_batches) for order in (schedules, in_columns)]
    read = [sum(_pixels_read(part) for batch in plan for part in batch.values()) for plan in plans]
    return plans[int(np.argmin(read))], min(read) / total


def _cut(schedules: dict[int, ReadSchedule], n_batches: int) -> list[dict[int, ReadSchedule]]:
    blocks = [(scene, block) for scene, schedule in schedules.items() for block in schedule.blocks]
    areas = np.array([block.area for _, block in blocks])
    numbers = (areas.cumsum() - areas / 2) * n_batches // areas.sum()
    batches: dict[int, dict[int, list[Box]]] = defaultdict(lambda: defaultdict(list))
    for position, (scene, block) in enumerate(blocks):
        batches[numbers[position] if n_batches < len(blocks) else position][scene].append(block)
    return [
        {scene: replace(schedules[scene], blocks=own) for scene, own in batch.items()}
        for batch in batches.values()
    ]


def _pixels_read(schedule: ReadSchedule) -> int:
    """Without stored chunks the halos do not count: they cost the same in any batches."""
    return sum(box.area for box in (schedule.reads() if schedule.chunks else schedule.blocks))
