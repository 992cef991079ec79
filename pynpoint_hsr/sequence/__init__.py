"""From a `Dataset` to frames that are ready to fit, and the signal of a planet in them."""
