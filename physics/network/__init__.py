"""Irradiance maps and cloud motion from a network of pyranometers."""
