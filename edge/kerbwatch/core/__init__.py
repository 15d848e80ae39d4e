"""What every part of Kerbwatch shares: quantities, units, records, time and settings."""
