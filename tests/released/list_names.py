"""Prints the public names of the installed sunfield, in the form of the lists in this folder.

Run it on a release, as `python tests/released/list_names.py COMMIT > tests/released/COMMIT.txt`.
"""

import ast
import dataclasses
import importlib
import inspect
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def names_in(body):
    """The public names that these statements define."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found = [node.name]
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            found = [n.id for t in targets for n in ast.walk(t) if isinstance(n, ast.Name)]
        else:
            found = []
        yield from ((name, node) for name in found if not name.startswith("_"))


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    kept = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    names = ("*" * (p.kind is p.KEYWORD_ONLY) + p.name for p in kept)
    return f"({', '.join(name for name in names if name not in ('self', 'cls'))})"


def lines_of(module, body):
    for name, node in dict(names_in(body)).items():
        found = getattr(module, name)
        if not isinstance(node, ast.ClassDef):
            yield name + (
                arguments(found) if inspect.isroutine(found) and is_definition(node) else ""
            )
            continue
        built = "__init__" in vars(found) or dataclasses.is_dataclass(found)
        built |= issubclass(found, tuple)
        yield name + (arguments(found) if built else "")
        for member, inner in dict(names_in(node.body)).items():
            is_method = is_definition(inner) and callable(getattr(found, member))
            yield f"{name}.{member}" + (arguments(getattr(found, member)) if is_method else "")


def is_definition(node):
    return isinstance(node, ast.FunctionDef)


def main(commit):
    print(
        f"# Every public name of the release {commit}, with its arguments or fields. "
        "Never change this file."
    )
    for path in sorted(p for init in ROOT.glob("*/__init__.py") for p in init.parent.rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        name = ".".join(["sunfield", *parts]).removesuffix(".__init__")
        source = path.read_text("utf-8")
        if path.stem != "__main__" and "import torch" not in source:  # The tests lack PyTorch.
            print(f"[{name}]")
            for line in lines_of(importlib.import_module(name), ast.parse(source).body):
                print(line)


if __name__ == "__main__":
    main(sys.argv[1])
