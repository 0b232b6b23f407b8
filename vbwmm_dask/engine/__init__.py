"""Everything that dask does: blocks, halos, sampling, tree reduction and streaming."""
