"""Writes what goes under OUT: the Parquet tables, the library, and a run's own notes."""
