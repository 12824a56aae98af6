"""Timing a run on several rank counts."""
