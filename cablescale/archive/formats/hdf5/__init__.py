"""HDF5 files, whichever convention they follow."""
