"""The output folder, and the finished work that it keeps between runs.

Start at `folder`, which lists the files. `store` holds one cable's checkpoints, and `calibration_files` reads and
writes the calibrations that users keep.
"""
