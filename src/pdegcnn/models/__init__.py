"""Networks assembled from a spec and the registry, and their weights on disk."""
