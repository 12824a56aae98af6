"""Ranks, layouts and sums. The only package that imports mpi4py."""
