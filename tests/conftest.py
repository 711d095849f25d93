import os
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
