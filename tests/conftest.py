import os
import re
import shutil

import pytest
from filelock import FileLock

from sunfield.pipelines.processes.process import importing, prepare_process

os.environ |= {"NO_GCE_CHECK": "true", "AWS_EC2_METADATA_DISABLED": "true"}
prepare_process()


def pytest_addoption(parser):
    parser.addoption("--kills", type=int, help="how many kills the test of crashes makes")
    parser.addoption(
        "--outage", type=int, default=8, help="the seconds for which a service is away"
    )
    parser.addoption(
        "--seed", type=int, default=1, help="for those kills, and for the writers' turns"
    )


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    with importing():
        return (yield)


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """Gives the folder `name`, which `fill` fills in the first of the workers to ask for it."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def folder(name, fill):
        with FileLock(root / f"{name}.lock"):
            if not (done := root / f"{name}.done").exists():
                (root / name).mkdir(exist_ok=True)
                fill(root / name)
                done.touch()
        return root / name

    return folder


@pytest.fixture(scope="session")
def site(once):
    """The small simulation's site file. Leave its folder as it is."""
    from sites import SMALL

    return once("archive", SMALL.write) / "site.toml"


@pytest.fixture(scope="session")
def out(site, once):
    """An undisturbed replay of `site`. Leave it as it is."""
    from sunfield.pipelines.replay import replay

    return once("out", lambda folder: replay(site, folder, workers=1))


@pytest.fixture(scope="session")
def loose_out(out, once):
    """`out` in small files, as a stream or an unfinished day has them. Leave it as it is."""
    from sites import split_up

    return once("loose", lambda folder: split_up(shutil.copytree(out, folder, dirs_exist_ok=True)))


@pytest.fixture
def own_out(out, tmp_path):
    """A copy of `out` that a test may change."""
    return shutil.copytree(out, tmp_path / "out")


@pytest.fixture
def own_site(site, tmp_path):
    """A copy of `site` that a test may change."""
    return shutil.copytree(site.parent, tmp_path / "archive") / "site.toml"


@pytest.fixture(scope="session")
def sky_site(once):
    """With a sky camera, and its station's DNI and DHI held out. Leave it as it is."""
    from sites import WITH_SKY

    def write(folder):
        path, inputs = WITH_SKY.write(folder), r'(quantity = "d[nh]i"\nrole = )"input"'
        path.write_text(re.sub(inputs, r'\1"validation"', path.read_text()))

    return once("sky", write) / "site.toml"


@pytest.fixture(scope="session")
def sky_out(sky_site, once):
    from sunfield.pipelines.replay import replay

    return once("sky-out", lambda folder: replay(sky_site, folder, workers=1))


@pytest.fixture
def own_sky(sky_site, tmp_path):
    """A copy of `sky_site`, without its shadow cameras, its network and its nowcasts."""
    from sites import keep_tables

    path = shutil.copytree(sky_site.parent, tmp_path / "sky") / "site.toml"
    keep_tables(path, lambda table: '"shadow"' not in table and '"network"' not in table)
    path.write_text(path.read_text().replace("horizon = 300", "horizon = 0"))
    return path


@pytest.fixture(scope="session")
def flawed_site(site, once):
    """`site` with the flaws of installed cameras, and without nowcasts. Leave it as it is."""
    from flaws import add_flaws

    def write(folder):
        add_flaws(shutil.copytree(site.parent, folder, dirs_exist_ok=True) / "site.toml")

    return once("flawed", write) / "site.toml"


@pytest.fixture(scope="session")
def flawed_out(flawed_site, once):
    from sunfield.pipelines.replay import replay

    return once("flawed-out", lambda folder: replay(flawed_site, folder, workers=1))


@pytest.fixture(scope="session")
def forecast_out(once):
    """A station's replay with a forecast that is right but for a fifth. Leave it as it is."""
    from sunfield.pipelines.replay import replay

    from forecast_site import runs, truth, write

    def fill(folder):
        replay(write(folder, runs(1.2 * truth())), folder / "out", workers=1)

    return once("with-forecast", fill) / "out"


@pytest.fixture(scope="session")
def plant_out(once):
    """A replay of a site with a PV plant. Leave it as it is."""
    from sunfield.pipelines.replay import replay

    from sites import WITH_PLANT

    def write(folder):
        replay(WITH_PLANT.write(folder), folder / "out", workers=1)

    return once("plant", write) / "out"
