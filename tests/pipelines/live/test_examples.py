"""The scripts in examples/, and the examples of every name in docs/api.md, beside the demo."""

import doctest
import importlib
import inspect
import re
import shutil
import subprocess
import sys

import pytest

from rig import needs
from sites import ROOT, sunfield

OFFERED = re.findall(
    r"^\| `(sunfield[\w.]+)` \| `(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M
)
PRINTED = {
    "nowcast_in_memory": "lead",
    "own_segmentation": "cloud",
    "own_sink": "wrote a day of",
    "own_source": "running-mean",
}


@pytest.fixture
def beside_the_demo(once, tmp_path, monkeypatch):
    def run_demo(folder):
        assert sunfield("demo", "--minutes", 5, cwd=folder).returncode == 0

    shutil.copytree(once("demo", run_demo) / "demo", tmp_path / "demo")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_a_script_runs(beside_the_demo, script):
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert (done.returncode, PRINTED[script.stem] in done.stdout) == (0, True), done.stderr
    assert len(script.read_text("utf-8").splitlines()) < 50


def test_each_name_has_its_parameters_and_an_example_that_runs(
    beside_the_demo, services, monkeypatch
):
    needs("java", "mvn", "prism")
    services.up(["kafka"])
    monkeypatch.setenv("BROKERS", services.brokers)
    runner, faults = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for module, name in OFFERED:
        found = getattr(importlib.import_module(module), name)
        text, known = inspect.getdoc(found), dict(vars(inspect.getmodule(found)))
        test = doctest.DocTestParser().get_doctest(text, known, name, None, 0)
        if not ("Examples\n--------" in text and test.examples):
            faults.append(f"{name} has no example")
        runner.run(test, out=faults.append)
        if inspect.isfunction(found):
            listed = re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?$", text, re.M)
            unlisted = inspect.signature(found).parameters.keys() - ", ".join(listed).split(", ")
            faults += [f"{name} does not describe {parameter}" for parameter in unlisted]
    assert not faults, "\n".join(faults)
