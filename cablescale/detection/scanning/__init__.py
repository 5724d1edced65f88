"""Pass 1: from the samples of one segment and span to cells of the activity map, triggers and coverage."""
