"""Figures in the field's conventions. Each function returns a matplotlib ``Figure``."""

from .conditions import plot_conditions
from .contrast import plot_contrast_curves, plot_throughput
from .detection import plot_detection
from .diagnostics import plot_clusters, plot_coefficients, plot_correlations
from .estimate import plot_estimates
from .stage2 import plot_stage2

__all__ = [
    "plot_clusters",
    "plot_coefficients",
    "plot_conditions",
    "plot_contrast_curves",
    "plot_correlations",
    "plot_detection",
    "plot_estimates",
    "plot_stage2",
    "plot_throughput",
]
