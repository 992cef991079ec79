"""From an image of the star to a template that can be drawn at any place."""
