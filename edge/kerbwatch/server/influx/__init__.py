"""Copies stored records into InfluxDB, or a store that speaks its write API."""
