"""Irradiance ahead of time, from the clouds and the shadows that are seen now."""
