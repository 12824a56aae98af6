"""The configuration: its schema, its files and the built-in cases."""
