import os
import re
import shutil

import pytest

from sunfield.pipelines.process import prepare_process

os.environ |= {"NO_GCE_CHECK": "true", "AWS_EC2_METADATA_DISABLED": "true"}
prepare_process()


def pytest_addoption(parser):
    parser.addoption("--kills", type=int, help="how many kills the test of crashes makes")
    parser.addoption("--seed", type=int, default=1, help="for the moments of those kills")


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """The small simulation's site file. Leave its folder as it is."""
    from sites import SMALL

    return SMALL.write(tmp_path_factory.mktemp("archive"))


@pytest.fixture(scope="session")
def out(site, tmp_path_factory):
    """An undisturbed replay of `site`. Leave it as it is."""
    from sunfield.pipelines.replay import replay

    folder = tmp_path_factory.mktemp("out")
    replay(site, folder, workers=1)
    return folder


@pytest.fixture
def own_site(site, tmp_path):
    """A copy of `site` that a test may change."""
    return shutil.copytree(site.parent, tmp_path / "archive") / "site.toml"


@pytest.fixture(scope="session")
def sky_site(tmp_path_factory):
    """With a sky camera, and its station's DNI and DHI held out. Leave it as it is."""
    from sites import WITH_SKY

    path = WITH_SKY.write(tmp_path_factory.mktemp("sky"))
    text = re.sub(r'(quantity = "d[nh]i"\nrole = )"input"', r'\1"validation"', path.read_text())
    path.write_text(text)
    return path


@pytest.fixture(scope="session")
def sky_out(sky_site, tmp_path_factory):
    from sunfield.pipelines.replay import replay

    folder = tmp_path_factory.mktemp("sky-out")
    replay(sky_site, folder, workers=1)
    return folder


@pytest.fixture
def own_sky(sky_site, tmp_path):
    """A copy of `sky_site`, without its shadow cameras, its network and its nowcasts."""
    from sites import keep_tables

    path = shutil.copytree(sky_site.parent, tmp_path / "sky") / "site.toml"
    keep_tables(path, lambda table: '"shadow"' not in table and '"network"' not in table)
    path.write_text(path.read_text().replace("horizon = 300", "horizon = 0"))
    return path
