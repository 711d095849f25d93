"""The work of each tick: it calls the methods in order, keeps their state, and makes the rows.

`observe` reduces a frame, `step` turns a tick into products, and `harvest` fills the library. The
other modules are the parts of `step`, one for each kind of instrument or product.
"""
