"""Sources on the sky, and the one model of how they appear in frames."""
