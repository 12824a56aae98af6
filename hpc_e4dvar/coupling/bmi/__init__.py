"""Models that offer the Basic Model Interface (BMI 2.0), as a Python class or a shared library."""
