"""The compiled loops. `block` runs the stages over the samples, in the vectors of `lanes`."""
