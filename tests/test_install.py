"""The package as users install it: into an empty environment, away from the checkout."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent


def run(*command, cwd):
    settings = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.services
@pytest.mark.parametrize("form", ["wheel", "git"])
def test_it_installs_under_one_name_and_runs_the_demo(form, tmp_path):
    uv, source, venv = (sys.executable, "-m", "uv"), tmp_path / "source", tmp_path / "venv"
    run("git", "clone", "--quiet", ROOT, source, cwd=tmp_path)
    package = f"git+{source.as_uri()}"
    if form == "wheel":
        run(*uv, "build", "--wheel", "--out-dir", tmp_path, cwd=source)
        package = next(tmp_path.glob("*.whl"))
    run(*uv, "venv", "--python", sys.executable, venv, cwd=tmp_path)
    versions = "--constraint", ROOT / "requirements.lock"
    if form == "git":  # With the lowest versions that it declares.
        versions = "--resolution", "lowest-direct", "--requirement", source / "pyproject.toml"
    run(*uv, "pip", "install", "--python", venv, *versions, package, cwd=tmp_path)
    shutil.rmtree(source)

    record = next(venv.glob("lib/*/site-packages/sunfield-*.dist-info/RECORD"))
    names = {line.partition("/")[0] for line in record.read_text().splitlines()}
    assert names == {"sunfield", record.parent.name, ".."}  # The last leads to the command.
    assert "sunfield/products/serving/ages.js" in record.read_text()
    assert (record.parent / "licenses/LICENSE").exists()
    assert "A minute ahead" in run(venv / "bin/sunfield", "demo", "--minutes", "5", cwd=tmp_path)
    assert "function drawCalendar" in (tmp_path / "demo/out/report.html").read_text("utf-8")


def test_the_lock_file_meets_every_requirement():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    pins = [Requirement(line) for line in (ROOT / "requirements.lock").read_text().splitlines()]
    for wanted in map(Requirement, project["dependencies"] + extras["test"] + extras["lint"]):
        own = [pin for pin in pins if pin.name == canonicalize_name(wanted.name)]
        assert own, f"{wanted} is not locked: see CONTRIBUTING.md"
        assert all(next(iter(pin.specifier)).version in wanted.specifier for pin in own)
