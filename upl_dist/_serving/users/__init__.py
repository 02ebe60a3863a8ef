"""What a user has clicked, and what a history adds to that."""
