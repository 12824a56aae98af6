"""Results, checkpoints and member files."""
