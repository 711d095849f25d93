"""Sky cameras: cloud masks, the clear-sky image, and irradiance from the sky's radiance.

An image here is a frame at the working size of 384 × 384 pixels, in RGB codes. `spa` is the sun
pixel angle of Chauvin et al. 2015: each pixel's angle from the sun, in radians. Unless a constant
names its source, it was chosen on the real sky frames and the synthetic scenes of docs/accuracy.md.
"""
