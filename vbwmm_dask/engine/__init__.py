"""Chunks, halos, sampling, tree reduction. Knows no formulas."""
