"""Figures and tables of what a network has learned."""
