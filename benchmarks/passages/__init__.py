"""How well wavefront fits place a source."""
