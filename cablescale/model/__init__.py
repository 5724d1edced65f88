"""Cable physics and the sparse state space."""
