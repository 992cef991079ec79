"""`detect_planets`: candidates, their verdicts, and the checks of a search."""
