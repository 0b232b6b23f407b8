"""Whether a scene can be fitted or predicted, and what to advise if not."""
