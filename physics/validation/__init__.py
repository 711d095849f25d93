"""Products held against measurements."""
