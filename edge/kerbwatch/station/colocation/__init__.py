"""Fits a calibration to a reference analyser that ran beside the sensor, and certifies it."""
