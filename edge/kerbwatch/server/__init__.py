"""What runs on the edge server."""
