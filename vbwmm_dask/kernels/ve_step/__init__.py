"""The VE step, Eqs. (26) and (28): from features to responsibilities, and on to their sums.

A *pass* is the VE step over an image. It keeps no responsibilities (`resp`), only the sums that the
VM step needs, or a map. A *score* is a class's expected log-likelihood at a pixel, Eq. (26),
without ⟨ln π⟩ under the spatial prior.

- `passes`: the functions that dask calls on a block. Start here.
- `sample`: the same on the sample's tiles, on the driver.
- `interface`: what a pass takes and gives.
- `mixture`: scores, and the running sums.
- `solver`, `stream`, `sweeps`, `sparse_rows`: the pass, from the outside in.
"""
