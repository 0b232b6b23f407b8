"""Chunks, halos, sampling and tree reduction. Knows no formulas."""
