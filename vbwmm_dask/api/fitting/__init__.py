"""The stages of a fit: prepare the scene, search a sample, survey, and iterate on the whole."""
