"""The manual says what the code does: its links, its equations, its API and its walk-through."""

import ast
import importlib
import inspect
import re
import shlex
import shutil

import pandas as pd
import pytest

import sunfield.products
from sunfield.pipelines.cli.app import cli

from sites import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
EQUATION = r"(?:A\.|\d\.)?\d+"


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_every_link_leads_to_a_file_and_a_heading(path):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", path.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        target = path.parent / file if file else path
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}


def numbers(text):
    """The equations in a list such as `9, 12` or `2.2 to 2.5`."""
    for first, last in re.findall(rf"({EQUATION})(?: to ({EQUATION}))?", text):
        chapter, dot, low = first.rpartition(".")
        high = (last or first).rpartition(".")[2]
        yield from (f"{chapter}{dot}{k}" for k in range(int(low), int(high) + 1))


def docstrings(body, prefix=""):
    """Those of a module's functions, methods and constants, by name."""
    for node, after in zip(body, [*body[1:], None], strict=True):
        if isinstance(node, ast.ClassDef):
            yield from docstrings(node.body, f"{node.name}.")
        elif isinstance(node, ast.FunctionDef):
            yield prefix + node.name, ast.get_docstring(node) or ""
        elif isinstance(node, ast.Assign) and isinstance(after, ast.Expr):
            yield prefix + ast.unparse(node.targets[0]), ast.unparse(after)


def cited_in(path):
    """The equations that each docstring of a file cites."""
    cited = rf"Eq\. ({EQUATION}(?:(?:, | and | or | to ){EQUATION})*)"
    return {
        name: set(numbers(", ".join(re.findall(cited, " ".join(text.split())))))
        for name, text in docstrings(ast.parse(path.read_text("utf-8")).body or [ast.Pass()])
    }


def test_each_equation_leads_to_the_code_that_cites_it_and_back():
    text, listed = page("methods.md"), {}
    link = r"\[`([\w.]+)`\]\(\.\./([\w/]+\.py)\)"
    for equations, name, file in re.findall(rf"^\| (.+?) \| .+ \| {link} \|$", text, re.MULTILINE):
        listed.setdefault((file, name), set()).update(numbers(equations))
    cited = {
        (path.relative_to(ROOT).as_posix(), name): equations
        for path in [*ROOT.glob("physics/**/*.py"), ROOT / "products/motions.py"]
        for name, equations in cited_in(path).items()
    }
    assert len(listed) > 30
    assert listed == {key: cited.get(key) for key in listed}
    assert set().union(*cited.values()) == set().union(*listed.values())
    assert {(file, name) for name, file in re.findall(link, text) if "/" not in name} <= set(cited)


def plain_signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return re.sub(r"<function .* at 0x\w+>|<factory>", "...", str(plain))


def test_the_api_has_the_signatures_that_its_page_gives():
    offered = re.findall(r"^\| `(sunfield[\w.]+)` \| `(\w+)(\(.*\))?` \|", page("api.md"), re.M)
    assert len(offered) == page("api.md").count("| `sunfield.")
    for module, name, signature in offered:
        found = getattr(importlib.import_module(module), name)
        assert inspect.getdoc(found), name
        assert signature == plain_signature(found) if signature else issubclass(found, Exception)
    at_the_top = {name for module, name, _ in offered if module == "sunfield.products"}
    assert at_the_top == set(sunfield.products.__all__)


@pytest.mark.services
def test_the_walk_through_gives_its_plot(site, out, tmp_path, monkeypatch):
    shutil.copytree(site.parent, tmp_path / "demo/archive")
    shutil.copytree(out, tmp_path / "results")  # The replay then has little left to do.
    monkeypatch.chdir(tmp_path)
    made = {}
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page("walkthrough.md"), re.S):
        if language == "python":
            exec(block, made)
            continue
        for line in block.splitlines():
            assert not cli.main(shlex.split(line)[1:], standalone_mode=False), line
    for name in ("field.png", "sunfield-check/orthoimage.png", "results/report.html"):
        assert (tmp_path / name).stat().st_size > 10_000
    both = pd.concat([made["observed"], made["forecast"]], axis=1).dropna()
    assert len(both) == 8
    assert both.corr().iloc[0, 1] > 0.8
