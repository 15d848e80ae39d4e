"""Sets up and checks an edge in production."""
