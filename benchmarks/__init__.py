"""Measurements of speed, memory and accuracy. A regular package, or the one that pyarrow 17 installs would hide it."""
