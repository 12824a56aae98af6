"""Writing a first configuration for a user's own model, from what its files show."""
