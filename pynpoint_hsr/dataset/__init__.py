"""What the user gave, checked once."""
