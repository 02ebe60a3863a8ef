"""From the ids that a caller gives to a model's rows."""
