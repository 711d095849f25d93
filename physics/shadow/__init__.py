"""Irradiance maps and cloud motion from shadow cameras, which look down at the ground.

Unless a constant names its source, it was chosen on the two synthetic scenes of docs/accuracy.md
and on the demo's simulator. No real shadow camera with radiometers was at hand.
"""
