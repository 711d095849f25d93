"""Errors whose text is meant for the user: it names the place, the cause and the cure."""


class SunfieldError(Exception):
    """The work cannot be done. The command line prints it and exits with status 1."""


class UsageError(SunfieldError):
    """An argument, the site file, or a file that it names is wrong. Exit status 2."""


class Unavailable(SunfieldError):
    """A broker or a bucket does not answer. Trying again later may work."""


class Vanished(Unavailable):
    """A file of the archive was listed and is not there now, as when a mount drops."""


class Damaged(SunfieldError):
    """A file that sunfield wrote is cut off or garbled."""


class BadInput(SunfieldError):
    """One frame, message or logger file cannot be used. It goes to `rejects`."""

    def __init__(self, cause: str, reason: str) -> None:
        super().__init__(cause, reason)
        self.cause, self.reason = cause, reason

    def __str__(self) -> str:
        return self.reason
