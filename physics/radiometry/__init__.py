"""The sun, the clear sky, and what the radiometers say about both.

Unless a constant names its source, it is a round value that was tried on the real logger files and
the synthetic scenes of docs/accuracy.md.
"""
