"""The model of Lorenz (1996)."""
