"""Beam transforms, each a thin wrapper around a plain function."""
