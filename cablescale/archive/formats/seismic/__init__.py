"""Formats with a trace for each channel: miniSEED, SAC and SEG-Y."""
