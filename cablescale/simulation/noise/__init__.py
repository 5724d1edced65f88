"""What a cable records when nothing happens."""
