"""What any part of the package may use: files, locks, processes, and the machinery of schemas."""
