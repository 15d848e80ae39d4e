"""Calibrations as plain data, and the rules for which one holds for a record."""
