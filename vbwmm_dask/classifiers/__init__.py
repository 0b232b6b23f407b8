"""The estimators, their one fit loop, prediction and model files."""
