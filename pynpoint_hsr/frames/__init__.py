"""From a `Dataset` to `Frames` that are ready to fit."""
