"""The smallest event that a cable would show, found by adding events to its own recording.

Start at `measure`, which chooses the places. `trials` injects the events and counts those that are found.
"""
