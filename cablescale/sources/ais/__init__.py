"""Vessel tracks from AIS files, and which of them explain events."""
