"""From files on disk to a table of cases, and what was decided about them. Nothing here imports Lightning."""
