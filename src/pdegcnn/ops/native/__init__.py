"""The native kernels as torch operators: their schemas, and building, loading and checking them."""
