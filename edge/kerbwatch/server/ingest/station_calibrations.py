"""The path by which cli/_calibrate_registry.py imports these."""

from kerbwatch.server.store.calibrations import file_calibrations, station_applying

__all__ = ["file_calibrations", "station_applying"]
