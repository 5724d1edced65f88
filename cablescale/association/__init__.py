"""From the detections of a whole cable to its events, and the record of what each took. No I/O and no Dask."""
