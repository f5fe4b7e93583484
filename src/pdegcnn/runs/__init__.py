"""Configs, single runs, sweeps and their records."""
