"""Prints text from users' files so that a terminal shows it, and does not obey it."""

import re

import click

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def inert(text: str) -> str:
    """The text with control characters, other than line feeds and tabs, written as `\\x1b`."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def echo(text: object, err: bool = False, nl: bool = True) -> None:
    click.echo(inert(str(text)), err=err, nl=nl)
