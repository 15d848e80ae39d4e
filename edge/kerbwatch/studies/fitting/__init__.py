"""Fits speed curves to measured emissions, and makes a factor set of them."""
