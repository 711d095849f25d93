"""Errors whose text is meant for the user: it names the place, the cause and the cure."""


class SunfieldError(Exception):
    """The work cannot be done. The command line prints it and exits with status 1.

    Examples
    --------
    >>> from sunfield.products import open_maps
    >>> try:
    ...     open_maps("demo/archive")
    ... except SunfieldError as error:
    ...     print(error)
    /...demo/archive holds no maps
    """


class UsageError(SunfieldError):
    """An argument, the site file, or a file that it names is wrong. The exit status is 2.

    Examples
    --------
    >>> from sunfield.products import read_table
    >>> try:
    ...     read_table("demo/out", "mpas")
    ... except UsageError as error:
    ...     print(error)
    no table is called "mpas"...
    """


class Unavailable(SunfieldError):
    """A broker, a bucket or a disk does not answer. Trying again later may work.

    Examples
    --------
    >>> def is_worth_another_try(error):
    ...     return isinstance(error, Unavailable)
    >>> is_worth_another_try(UsageError("no such key"))
    False
    """


class Vanished(Unavailable):
    """A file of the archive was listed and is not there now, as when a mount drops."""


class Damaged(SunfieldError):
    """A file that sunfield wrote is cut off or garbled."""


class BadInput(SunfieldError):
    """One frame, message or logger file cannot be used. It goes to `rejects`.

    Parameters
    ----------
    cause, reason : str
        As in the columns of `rejects`.

    Examples
    --------
    >>> from sunfield.schemas.messages import decode
    >>> try:
    ...     decode(b"not Avro")
    ... except BadInput as error:
    ...     print(error.cause)
    unreadable
    """

    def __init__(self, cause: str, reason: str) -> None:
        super().__init__(cause, reason)
        self.cause, self.reason = cause, reason

    def __str__(self) -> str:
        return self.reason
