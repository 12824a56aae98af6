"""Ensemble-space mathematics: arrays in, coefficients out. No MPI and no files."""
