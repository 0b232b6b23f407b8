"""The work on one block of pixels, compiled by numba. Nothing here knows dask.

`features` turns raw planes into features, `ve_step` turns features into responsibilities and their
sums, and `simd` is the vector arithmetic of both. Equation numbers are those of arXiv:2104.01656. A
compiled step names its *NumPy twin*: the same step in float64, which the tests compare it with.
"""
