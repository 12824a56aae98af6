"""An external program's fields, read and changed in its own files. See `choice.store_for`."""
