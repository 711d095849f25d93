"""Runs the command as `python -m sunfield.pipelines.cli`."""

from .app import run

run()
