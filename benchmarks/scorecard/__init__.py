"""How right the catalog is on random scenes and field recordings, beside two plain detectors. See README.md."""
