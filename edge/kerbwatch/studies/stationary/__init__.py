"""Emissions of plants, industry and households: fuel energy × factor, and evaporation."""
