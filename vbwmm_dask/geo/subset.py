"""The `subset` option."""

import operator
import re
from contextlib import suppress

from vbwmm_dask.core.errors import InputError

Subset = str | tuple[slice, slice]
_TEXT = re.compile(r"(-?\d{1,18})?:(-?\d{1,18})?,(-?\d{1,18})?:(-?\d{1,18})?")


def resolve_subset(subset: Subset, shape: tuple[int, int]) -> tuple[slice, slice]:
    """Rows and columns with explicit bounds inside a scene of this shape."""
    top, bottom, left, right = _bounds(subset)
    rows = slice(top or 0, shape[0] if bottom is None else bottom)
    cols = slice(left or 0, shape[1] if right is None else right)
    text = f"{rows.start}:{rows.stop},{cols.start}:{cols.stop}"
    for span, size in zip((rows, cols), shape, strict=True):
        if not (0 <= span.start < size and 0 <= span.stop <= size):
            raise InputError(
                f"The subset {text} reaches outside the scene. "
                f"Keep it within 0:{shape[0]},0:{shape[1]} (rows, then columns)."
            )
        if span.start >= span.stop:
            raise InputError(f"The subset {text} is empty. Each start must be below its end.")
    return rows, cols


def _bounds(subset: Subset) -> list[int | None]:
    match subset:
        case str() if found := _TEXT.fullmatch(re.sub(r"\s*([:,])\s*", r"\1", subset.strip())):
            return [None if bound is None else int(bound) for bound in found.groups()]
        case slice(step=None | 1) as rows, slice(step=None | 1) as cols:
            with suppress(TypeError):
                bounds = rows.start, rows.stop, cols.start, cols.stop
                return [None if bound is None else operator.index(bound) for bound in bounds]
    raise InputError(
        f"The subset {subset!r} is not understood. Give rows, then columns, as R0:R1,C0:C1 "
        "(such as 240:623,175:456) or as two slices with no step."
    )
