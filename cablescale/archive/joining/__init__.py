"""From the recordings of many files to epochs: their order, repeats and holes."""
