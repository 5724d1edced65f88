"""What files say of their data: variables, attributes, units, and the times in names and text."""
