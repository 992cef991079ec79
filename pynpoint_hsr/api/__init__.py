"""Layer 2: check input once, call the kernels, return frozen dataclasses."""
