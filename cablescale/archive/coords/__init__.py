"""Times and distances, from whatever an archive stores of them."""
