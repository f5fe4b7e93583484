"""Networks built from a spec and the registered architectures, tiled inference, and weights on disk."""
