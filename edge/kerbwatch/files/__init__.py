"""Reads users' files, and writes the CSV and HTML that they get back."""
