"""Stored data as tables."""
