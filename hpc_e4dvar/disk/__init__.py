"""Writing files safely, and saying why that failed."""
