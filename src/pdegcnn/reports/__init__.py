"""The paper's tables and plots, from run records alone."""
