"""From samples to the activity map, and from tiles of that map to detections. No I/O and no Dask."""
