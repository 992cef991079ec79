"""Contrast curves, and the PCA that they are compared with."""
