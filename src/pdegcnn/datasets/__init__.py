"""Turns files on disk into a table of cases, and decides how to read and split them. Nothing imports Lightning."""
