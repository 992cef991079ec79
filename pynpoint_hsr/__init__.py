"""Half-sibling regression for high-contrast imaging, as PynPoint modules and on plain arrays."""
