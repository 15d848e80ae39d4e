"""Modelled figures for a station's page, computed on demand in a process of their own."""
