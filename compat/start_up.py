"""Functions that once hooked Python's imports to start sooner. They changed no result."""


def defer_imports() -> None:
    """Do nothing: each command imports only what it needs."""


def take_shortcuts() -> None:
    """Do nothing: SciPy and Numba start as they do in any program."""


def shorten_start_up() -> None:
    """Do nothing: each command imports only what it needs."""
