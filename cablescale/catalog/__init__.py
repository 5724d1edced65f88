"""A run's events: their tables, and selecting, comparing, plotting and exporting them. Start at `catalog`."""
