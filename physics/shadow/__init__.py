"""Irradiance maps and cloud motion from cameras that look down at the ground."""
