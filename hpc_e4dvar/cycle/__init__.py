"""The window loop and what it needs."""
