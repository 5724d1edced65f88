"""Catalogs in files: what a run stored, lists of known events, and exports."""
