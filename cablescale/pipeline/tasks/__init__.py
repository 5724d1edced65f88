"""What the workers are sent, what they run, and what they send back."""
