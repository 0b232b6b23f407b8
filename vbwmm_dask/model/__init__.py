"""Priors, the VM step, the bound and merging, on small float64 arrays."""
