"""Observation tables: reading them and placing them on a model's grid."""
