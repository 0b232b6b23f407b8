"""Label images, examples and legends."""
