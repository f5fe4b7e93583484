"""Benchmarks: ratios of times that were measured side by side."""
