"""Sets up, checks, backs up and restores an edge in production."""
