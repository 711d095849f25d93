"""The shape of the code: what imports what, and what gets installed."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

from sunfield.physics.methods import METHODS

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "schemas": set(),
    "physics": {"schemas"},
    "connectors": {"schemas", "physics"},
    "products": {"schemas", "physics", "connectors"},
    "simulation": {"schemas", "physics", "products"},
    "transforms": {"schemas", "physics", "connectors"},
    "pipelines": {"schemas", "physics", "connectors", "transforms", "products", "simulation"},
}
MAY_IMPORT["compat"] = set(MAY_IMPORT)


def modules(folder):
    return sorted((ROOT / folder).rglob("*.py"))


def imported_folders(path):
    depth = len(path.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (name.split(".")[0] for name in names)
        elif isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            assert "sunfield" not in ast.unparse(node), f"{path}: use a relative import"


def test_every_folder_has_its_place():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_down(folder):
    used = {name for path in modules(folder) for name in imported_folders(path)} - {folder}
    assert used <= MAY_IMPORT[folder]
    assert used or folder in ("schemas", "compat")


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return subprocess.check_output([sys.executable, "-c", script], text=True).split()


def test_methods_and_readers_need_no_beam():
    names = [
        "sunfield." + ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for folder in ("schemas", "physics", "products")
        for path in modules(folder)
    ]
    loaded = loaded_after(f"import {', '.join(names)}")
    assert "sunfield.physics.loop.step" in loaded
    assert "apache_beam" not in loaded


def test_the_command_line_starts_without_the_heavy_libraries():
    assert not {"numpy", "apache_beam"} & set(loaded_after("import sunfield.pipelines.cli.app"))


def test_the_methods_know_nothing_of_the_loop():
    names = [
        "sunfield." + ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in modules("physics")
        if path.parent.name not in ("loop", "sources", "postprocessing")
    ]
    loaded = loaded_after(f"import {', '.join(names)}")
    assert "sunfield.physics.shadow.kuhn" in loaded
    assert not {f"sunfield.physics.{k}" for k in ("loop", "sources", "postprocessing")} & {*loaded}


def test_each_published_method_has_the_signature_of_ours():
    ours, published = (vars(METHODS[name]) for name in ("default", "paper"))
    steps = [name for name in ours if callable(ours[name])]
    assert len(steps) == 10
    for name in steps:
        assert ours[name] is not published[name]
        one, other = (inspect.signature(m[name], eval_str=True) for m in (ours, published))
        assert one == other, name
