"""The daily pattern of each site in a census."""
