"""Limits, indices and noise indicators, with the averaging rules that they need."""
