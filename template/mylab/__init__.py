"""Layers for pdegcnn."""
