"""The search's noise models: each estimates the covariance C, and returns C⁻¹ times the data."""
