"""The alarms of the paper's test become sources. Start at `alarms`, whose rules see them as `groups`."""
