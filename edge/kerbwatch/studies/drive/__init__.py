"""Driving modes of speed traces, and the representative runs among many."""
