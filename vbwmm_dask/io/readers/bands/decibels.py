"""Recognise decibels that are stored times 10, 100 or 1000."""

import numpy as np

# Backscatter lies about this far below 0 dB, and speckle moves neighbours about this far apart.
_LEVEL, _STEP = 15.0, 2.0
# Plain decibels reach neither. The neighbours of a single look differ by 5 dB.
_LOWEST, _LOWEST_FRACTION, _WIDEST = -60.0, -80.0, 12.0
_ENOUGH_PAIRS, _PROBED_ROWS = 200, 32


def scaled_decibels_advice(rows: np.ndarray) -> str:
    """What to pass if rows of stored decibels (row, col) are scaled ones, and else nothing."""
    rows = rows[:: len(rows) // _PROBED_ROWS + 1, :256]
    left, right = rows[:, :-1], rows[:, 1:]
    # Fill is constant, so it counts only at its edges.
    varies = np.isfinite(left) & np.isfinite(right) & (left != right)
    values = left[varies]
    if len(values) < _ENOUGH_PAIRS:
        return ""
    level, step = np.median(values), np.median(np.abs(values - right[varies]))
    is_whole = np.all(values == values.round())
    if level > (_LOWEST if is_whole else _LOWEST_FRACTION) and step < _WIDEST:
        return ""
    # Fractions may also be power, or the resampled edge of a fill.
    if not is_whole and (level >= 0 or 2 * len(values) < np.isfinite(left).sum()):
        return ""
    if level >= 0:
        return "Pass --scale db with the --scale-factor and --add-offset that its maker states"
    factor = 10.0 ** -max(round(np.log10(-level / _LEVEL * step / _STEP) / 2), 1)
    return f"If they are decibels times {1 / factor:g}, pass --scale db --scale-factor {factor:g}"
