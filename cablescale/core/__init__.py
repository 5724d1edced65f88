"""Geometry, time grids and tuned numbers: what every stage shares."""
