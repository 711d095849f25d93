"""A source that an installed package offers, and one that a script defines, reach the workers."""

import os
import pickle
import shutil
import subprocess
import sys

import pytest

from sunfield.connectors.site.site_file import load_site
from sunfield.products import open_maps, open_nowcasts, read_series, read_table, summarise
from sunfield.products.report.page import write_report
from sunfield.schemas.errors import UsageError
from sunfield.simulation.site import Simulation

from sites import sunfield

pytestmark = pytest.mark.services

PROJECT = """
[build-system]
requires = ["setuptools"]
build-backend = "setuptools.build_meta"

[project]
name = "dimmer"
version = "1.0"

[project.entry-points."sunfield.sources"]
dimmer = "dimmer:Dimmer"
"""
MODULE = """
from sunfield.physics.sources import Estimate, Forecast, Source

class Dimmer(Source):
    needs, maps = ("shadow",), True

    def __init__(self, name, site_folder, factor_file):
        self.name, self.factor = name, float((site_folder / factor_file).read_text())

    def update(self, state, inputs):
        shadow = inputs.estimates["shadow"]
        return state, None if shadow.dni is None else Estimate(dni=self.factor * shadow.dni)

    def forecast(self, state, inputs):
        return Forecast(dni=[self.factor * 800] * len(inputs.leads))
"""


def test_an_installed_source_is_written_scored_and_drawn_like_ours(tmp_path, monkeypatch):
    (package := tmp_path / "package").mkdir()
    (package / "pyproject.toml").write_text(PROJECT)
    (package / "dimmer.py").write_text(MODULE)
    target, out = tmp_path / "installed", tmp_path / "out"
    install = "-m", "uv", "pip", "install", "--python", sys.executable, "--target", target, package
    subprocess.run([sys.executable, *install], check=True)
    site = Simulation(minutes=3, image_width=160, resolution=50, plant=True).write(tmp_path / "in")
    table = '\n[[source]]\nid = "half <b>"\nuse = "dimmer"\nfactor_file = "factor.txt"\n'
    site.write_text(site.read_text() + table)
    (site.parent / "factor.txt").write_text("0.5")

    settings = os.environ | {"PYTHONPATH": str(target)}
    done = sunfield("replay", site, "--out", out, "--workers", 1, env=settings)
    assert done.returncode == 0, done.stderr
    name, day = "half <b>", {"start": "2024-04-18"}
    half, whole = (open_maps(out, source, **day).dni for source in (name, "shadow"))
    assert abs(half - whole / 2).max() <= 1
    assert (open_nowcasts(out, name, **day).dni == 400).all()
    assert set(read_series(out, "field", name, table="nowcasts", lead=60, **day).dni) == {400}
    assert set(summarise(out).query("source == @name").lead) == {0, 60, 120, 180}
    for rows in (read_table(out, table) for table in ("power", "ramps", "means")):
        assert name in set(rows.source)
    write_report(out, tmp_path / "page.html")
    assert "half " in (tmp_path / "page.html").read_text("utf-8")

    monkeypatch.syspath_prepend(target)
    first = load_site(site).source_versions
    (site.parent / "factor.txt").write_text("0.6")
    assert load_site(site).source_versions != first
    site.write_text(site.read_text().replace("factor_file", "factor"))
    with pytest.raises(UsageError, match=r"source \"half <b>\": dimmer:Dimmer .* 'factor'"):
        load_site(site)
    shutil.rmtree(target)
    with pytest.raises(UsageError, match='no installed package offers "dimmer"'):
        load_site(site)


def test_a_class_of_a_script_reaches_another_process(site):
    script = f"""
import pickle, sys
from sunfield.connectors.site.site_file import load_site
{MODULE.replace("float((site_folder / factor_file).read_text())", "0.25")}
model = load_site(sys.argv[1], sources=[Dimmer("mine", None, None)])
sys.stdout.buffer.write(pickle.dumps((model, model.fingerprint)))
"""
    model, fingerprint = pickle.loads(subprocess.check_output([sys.executable, "-c", script, site]))
    assert (model.plug_ins[0].source.factor, model.fingerprint) == (0.25, fingerprint)
