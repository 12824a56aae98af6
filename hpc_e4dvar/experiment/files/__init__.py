"""One analysis of members that are already on disk."""
