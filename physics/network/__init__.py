"""Irradiance maps and cloud motion from a network of pyranometers.

The constants were chosen on one real hour at Melpitz, which docs/accuracy.md describes.
"""
