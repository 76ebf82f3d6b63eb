"""Lightning drivers for the solvers. This is the only package that may import Lightning."""
