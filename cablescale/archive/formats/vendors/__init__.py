"""Where each vendor keeps its samples, stamps and distances. `formats/vendor.py` chooses among them."""
