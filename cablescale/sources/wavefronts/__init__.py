"""Pass 3: place a source off the fibre from the wavefronts in an event's own samples."""
