"""Photometry, spectra and a disk's image."""
