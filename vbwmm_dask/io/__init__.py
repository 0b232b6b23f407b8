"""Readers and writers, one file per format. Knows nothing of the model."""
