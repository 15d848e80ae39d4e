"""Assessments of files and of stored stations, and the printable report."""
