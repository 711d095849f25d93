"""Reads anyone's forecasts, for `[[forecast]]` and for `benchmark`."""
