"""One run: its folder, callbacks, logging and record."""
