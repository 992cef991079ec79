"""The star's pattern, and its shift and flux in each frame."""
