"""What happens to a cable, and how it reaches the fibre."""
