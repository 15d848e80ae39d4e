"""Runs the edge together with simulated stations."""
