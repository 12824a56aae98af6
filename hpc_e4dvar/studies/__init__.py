"""Sweeps, reproductions, scaling studies and reports."""
