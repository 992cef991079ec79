"""Figures in the field's conventions. Each function returns a matplotlib ``Figure``."""

from .diagnostics import plot_clusters, plot_coefficients, plot_correlations
from .estimate import plot_estimates

__all__ = ["plot_clusters", "plot_coefficients", "plot_correlations", "plot_estimates"]
