"""The power of PV plants, by pvlib's models."""
