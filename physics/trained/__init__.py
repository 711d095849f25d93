"""A site's trained model: how its measurements follow from its readings and its sources.

The model is a function of the rows that the step writes. `examples` computes its features from
a day's stored rows, `prediction` from a tick's, and both do so with `features`.
"""
