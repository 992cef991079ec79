"""Layer 3: PynPoint modules that read tags, call the array API and write tags."""
