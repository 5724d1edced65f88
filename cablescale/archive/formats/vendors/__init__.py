"""Where each vendor keeps its samples, stamps and distances. `opening.py` chooses among them."""
