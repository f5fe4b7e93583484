"""File readers and LightningDataModules."""
