"""Pass 2: from a tile of the activity map to detections, with a module for each family."""
