"""LightningModules for segmentation and classification, with their losses and metrics."""
