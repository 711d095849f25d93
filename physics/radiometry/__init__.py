"""The sun, the clear sky, and what radiometers say about both."""
