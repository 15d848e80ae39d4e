"""Sorts vehicles into classes, and intervals into traffic states."""
