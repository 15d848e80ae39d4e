"""Copies stored records into InfluxDB, or another time-series store with its write API."""
