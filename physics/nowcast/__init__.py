"""Nowcasts by advection: cloud shadows are blended, moved on, and turned into irradiance.

Unless a constant names its source, it was chosen on the two synthetic scenes of docs/accuracy.md.
Those for a network alone were chosen on the hour at Melpitz, and those for the bias and the
smoothing on the real sky frames there.
"""
