"""The matched filter: sums along paths, their significance, and the fit of sources."""
