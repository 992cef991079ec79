"""The statistic, its significance, and the fit of the sources that stand out."""
