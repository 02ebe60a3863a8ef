"""How long one machine takes, beside its peers."""
