"""For those who read the tables. Nothing here needs Beam."""
