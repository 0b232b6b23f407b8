"""Rows of an image that are mostly zeros, and the bookkeeping that lets a pass skip those.

In any one place, most classes have no responsibility. A row holds all its columns for the first
class, then for the second, and so on.

- An *entry* is one vector of such a row: 16 adjacent pixels of one class.
- A *set* of entries is an array of 64-bit words, with a bit for each entry.
- A *list* has the numbers of a set's entries, so that a step can loop over them without a branch.

A step that writes a row calls `flag_nonzero` for each entry, and then `update_sets`. Only zeros are
skipped, so it makes no difference how the pixels fall into vectors, tiles or blocks.

In a window sum, an entry takes its neighbours in the list for its neighbours in the row. That is
right because an entry with a value near its edge always brings the next one into the list.
"""

from typing import NamedTuple

import numpy as np

from vbwmm_dask.kernels.jit import helper, inline
from vbwmm_dask.kernels.simd.image import aligned_zeros, round_up
from vbwmm_dask.kernels.simd.vector import (
    FLAGS,
    LANES,
    append_bits,
    lowest_bit,
    peek,
    poke,
    set_flags,
    splat,
    store,
)

_ALL_LANES = 2**LANES - 1
# For each byte: how many of its bits are set, and their numbers as the first bytes of a word.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1, bitorder="little")
_COUNTS = _BITS.sum(axis=1, dtype=np.uint8)
_PLACES = np.argsort(1 - _BITS, kind="stable").astype(np.uint8).view(np.int64).ravel()


class Ring(NamedTuple):
    """A ring buffer of the latest rows: row y is at y modulo its length.

    `values` is (row, class · column), and the sets are (row, word). Every row ends with a spare
    entry of zeros, and so does every list.
    """

    values: np.ndarray
    held: np.ndarray  # For each row, the set that is not all zeros,
    reach: np.ndarray  # and the set that has such a value within a window's width.


def n_words(n_entries: int) -> int:
    return round_up(n_entries + 1, FLAGS) // FLAGS


def new_ring(n_rows: int, n_classes: int, pitch: int) -> Ring:
    held, reach = np.zeros((2, n_rows, n_words(n_classes * pitch // LANES)), np.int64)
    return Ring(aligned_zeros(n_rows, n_classes * pitch + LANES), held, reach)


def full_ring(values: np.ndarray) -> Ring:
    """Of values (row, class, column), none of which will be skipped."""
    ring, size = new_ring(*values.shape), values[0].size
    ring.values[:, :size] = values.reshape(len(values), size)
    is_entry = np.arange(ring.held.shape[1] * FLAGS) < size // LANES
    ring.held[:] = ring.reach[:] = np.packbits(is_entry, bitorder="little").view("<i8")
    return ring


@inline
def flag_nonzero(lanes: np.ndarray, entry: int, nonzero: int) -> None:
    """Record which of an entry's 16 values are not zero, until `update_sets` reads them."""
    poke(lanes, entry + 1, nonzero)


@helper
def update_sets(y: int, lanes: np.ndarray, radius: int, ring: Ring, wipes: bool) -> None:
    """Turn the flags in `lanes` into row y's sets, and clear them.

    With `wipes`, zero the entries that are left from the row that this one replaces.
    """
    slot, left = y % len(ring.values), (1 << radius) - 1
    values, held, reach = ring.values[slot], ring.held[slot], ring.reach[slot]
    for word in range(len(held)):
        first = word * FLAGS
        own = set_flags(lanes, first + 1, _ALL_LANES)
        stale = peek(held, word) & ~own if wipes else 0
        while stale:
            store(values, (first + lowest_bit(stale)) * LANES, splat(0))
            stale &= stale - 1
        beside = set_flags(lanes, first, left << LANES - radius) | set_flags(lanes, first + 2, left)
        poke(held, word, own)
        poke(reach, word, own | beside)
    for entry in range(len(lanes)):
        poke(lanes, entry, 0)


@helper
def list_entries(entries: np.ndarray, spare: int, listed: np.ndarray) -> int:
    """Write the list of the set `entries` to `listed`, ending with `spare`. Return its length."""
    n_listed = 0
    for word in range(len(entries)):
        bits = peek(entries, word)
        # A byte at a time, even if it is 0: a mispredicted branch costs more.
        for shift in range(0, FLAGS * (bits != 0), 8):
            byte = bits >> shift & 255
            append_bits(listed, n_listed, peek(_PLACES, byte), word * FLAGS + shift)
            n_listed += peek(_COUNTS, byte)
    n_listed -= n_listed > 0 and peek(listed, n_listed - 1) == spare
    poke(listed, n_listed, spare)
    return n_listed


@helper
def list_reached(
    y: int, radius: int, step: int, ring: Ring, reached: np.ndarray, listed: np.ndarray
) -> int:
    """List the entries of row y whose windows, of rows `step` apart, hold more than zeros."""
    for word in range(len(reached)):
        poke(reached, word, 0)
    for dy in range(-radius, radius + 1, step):
        first = (y + dy) % len(ring.reach) * len(reached)
        for word in range(len(reached)):
            poke(reached, word, peek(reached, word) | peek(ring.reach, first + word))
    return list_entries(reached, ring.values.shape[1] // LANES - 1, listed)


@inline
def row_at(ring: np.ndarray, y: int) -> int:
    """The flat index at which row y starts in a ring buffer."""
    return y % len(ring) * ring.shape[1]
