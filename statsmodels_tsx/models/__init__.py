"""What a user sets up and then fits."""
