"""Trying a configuration and its model without running it."""
