"""The boundary to a model: what it offers, and its runs."""
