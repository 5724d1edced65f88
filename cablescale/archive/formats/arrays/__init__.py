"""Arrays that follow no convention, from NumPy, MATLAB and plain HDF5."""
