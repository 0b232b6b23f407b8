"""Chunks, halos, sampling, tree reduction and checkpoints. Knows no formulas."""
