"""Scenarios, noise and sources. It never calls the detector."""
