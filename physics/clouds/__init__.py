"""Cloud motion, height and layers from sky cameras, after Nouri's thesis (chapters 4 and 5).

Unless a constant names its source, it was chosen on the two synthetic scenes of docs/accuracy.md.
Those for fast layers and for aligning a pair were chosen on the real frames there too.
"""
