"""The alarms of the paper's test become sources."""
