"""`run` and `analyze`: building the parts from a configuration, looping and resuming."""
