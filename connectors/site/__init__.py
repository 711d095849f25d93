"""Reads the site file, and the lenses, masks, terrain and polygons that it names."""
