"""The Beam graphs and the command line."""
