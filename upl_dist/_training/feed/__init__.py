"""Where an epoch's pairs and shared negatives come from."""
