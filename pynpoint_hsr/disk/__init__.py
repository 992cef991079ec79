"""Extended light: how a sky appears in the samples, its likelihood, and its reconstruction."""
