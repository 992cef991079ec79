"""Several epochs: the search along orbits, and companions told from background stars."""
