"""Numba's cache never makes a loop fail, or compute with old values."""

import importlib
import sys
from pathlib import Path

import pytest

LOOPS = """
from sunfield.physics.numerics.compiled import compiled
from constants import FACTOR, Flag

def _helper(value):
    return FACTOR * value

@compiled
def loop(value):
    return _helper(value) + Flag.ON.value
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports a loop afresh beside these constants, as a new process would, and calls it."""
    (tmp_path / "loops.py").write_text(LOOPS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(factor=2, flag=1):
        text = f"import enum\nFACTOR = {factor}\nFlag = enum.IntEnum('Flag', {{'ON': {flag}}})"
        (tmp_path / "constants.py").write_text(text)
        importlib.invalidate_caches()
        try:
            return importlib.import_module("loops").loop(10)
        finally:
            del sys.modules["loops"], sys.modules["constants"]

    return run


def test_another_modules_constant_changes_as_in_an_upgrade(run, tmp_path):
    assert (run(), run(), run(factor=3), run(flag=4)) == (21, 21, 31, 24)
    assert len(list(tmp_path.rglob("*.nbc"))) == 3


@pytest.mark.parametrize(("kind", "kept"), [("nbi", 0), ("nbc", 0), ("nbi", 40), ("nbc", 900)])
def test_a_damaged_cache_is_made_again(run, tmp_path, kind, kept):
    run()
    (file,) = tmp_path.rglob(f"*.{kind}")
    file.write_bytes(file.read_bytes()[:kept])
    assert run() == 21
    assert file.stat().st_size > kept


def test_a_cache_that_cannot_be_read_is_done_without(run, tmp_path):
    run()
    (index,) = tmp_path.rglob("*.nbi")
    index.unlink()
    Path.mkdir(index)
    assert run() == 21
