"""Read frames, and find and fill their bad pixels."""
