"""The model, slowly, in float64 and straight from its formulas. Nothing here imports the package.

A scene is a complex array (y, x, d, d). With `phase` off its diagonal holds d intensities.
"""
