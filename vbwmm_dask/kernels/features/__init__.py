"""From a block's raw planes to the features that the model is linear in. Start at `pipeline`.

A *plane* is one real number of each pixel's matrix (see `Layout`). A pixel's *features* are its
planes, then 1 for a valid pixel, then ln|C|. All are 0 where there is no data.
"""
