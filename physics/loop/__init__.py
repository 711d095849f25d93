"""The work of each tick: it calls the sources and the post-processor, and keeps their state.

`observe` reduces a frame, `step` turns a tick into products, and `harvest` fills the library.
"""
