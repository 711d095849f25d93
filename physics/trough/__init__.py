"""A field of parabolic troughs under DNI maps, after the virtual solar field of Nouri's thesis.

`simulation` runs the field of `layout`, `optics` and `transport` under one of the `controllers`,
and `revenue` values the heat that it gives.
"""
