"""From residuals to evidence, from evidence to a score, and from scores to episodes."""
