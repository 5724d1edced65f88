"""What will be read and computed, and in which tasks. No sample is read."""
