"""Priors, the VM step and the lower bound, on small float64 arrays. Start at `posterior`.

Equation numbers are those of arXiv:2104.01656. docs/model.md has the formulas as implemented, and
lists where they depart from the paper.
"""
