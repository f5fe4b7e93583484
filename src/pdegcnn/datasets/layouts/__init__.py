"""Which files of a set belong together, and to which split."""
