"""The `pynpoint-hsr` command."""
