"""Derives stored records again from what the stations sent."""
