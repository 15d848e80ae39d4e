"""Decides what needs a person's attention, and tells them."""
