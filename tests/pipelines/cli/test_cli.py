import io
import re
import sys
import tomllib

import cv2
import numpy as np
import pandas as pd
import pytest

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.geometry.grid import to_degrees
from sunfield.pipelines.cli.app import main
from sunfield.products import read_table

from sites import CLOUDY, STATION, write_site


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Gives the exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["sunfield", *map(str, arguments)])
        with pytest.raises(SystemExit) as caught:
            main()
        return caught.value.code, *capsys.readouterr()

    return command


@pytest.mark.services
def test_the_demo_draws_its_picture_and_spares_other_files(run, tmp_path):
    status, text, _ = run("demo", "--minutes", "5")
    shadow = next(line for line in text.split("\n") if line.startswith("  shadow"))
    assert status == 0
    assert float(shadow.split()[1]) < 4
    assert cv2.imread(tmp_path / "demo/demo.png").std() > 30
    assert (tmp_path / "demo/out/report.html").as_uri() in text
    assert set(read_table(tmp_path / "demo/out", "previews").kind) == {
        "orthoimage",
        "sky",
        "clouds",
    }

    (tmp_path / "mine/archive").mkdir(parents=True)
    assert run("demo", "mine")[0] == 2
    assert [path.name for path in (tmp_path / "mine").iterdir()] == ["archive"]


def test_check_draws_each_camera_and_the_orthoimage(run, site, tmp_path):
    status, text, _ = run("check", site)
    assert status == 0
    assert 'camera "cam3": frames on 3 day(s)' in text
    names = {path.stem for path in (tmp_path / "sunfield-check").iterdir()}
    assert names == {"footprints", "orthoimage", *(f"camera-cam{k}" for k in range(1, 5))}
    assert cv2.imread(tmp_path / "sunfield-check/orthoimage.png")[200:800, 200:800].std() > 20


def test_check_names_each_problem(run, own_site):
    text = (
        own_site.read_text()
        .replace("cam1/%Y", "cam9/%Y")
        .replace("period = 1\n", "period = 60\n", 1)
    )
    own_site.write_text(text.replace("elevation = -36", "elevation = 70"))
    for frame in (own_site.parent / "cam2" / CLOUDY).iterdir():
        cv2.imwrite(frame, np.zeros((100, 100), np.uint8))
    status, _, error = run("check", own_site)
    assert status == 2
    assert 'camera "cam1": files: nothing' in error
    assert "100 x 100, but the lens is calibrated for 320 x 240" in error
    assert 'camera "cam3": sees no cell' in error
    assert 'logger "stations": period is 60, but its rows are 1 s apart' in error


def test_calibrate_pose_prints_the_lines_of_the_site_file(run, site, tmp_path):
    model = load_site(site)
    camera, lens = model.cameras["cam1"], model.lenses["cam1"]
    points = np.array([[100.0, 300, 0], [300, 120, 2], [60, 50, 0], [20, 120, 1], [150, 40, 0]])
    pixels = lens.to_image(lens.project(model.pose(camera).rays_to(points)), 640, 480)
    rows = [
        ["$p", *pixel, *to_degrees(model.crs, *point[:2]), 600 + point[2]]
        for pixel, point in zip(pixels, points, strict=True)
    ]
    pd.DataFrame(rows).to_csv("points.csv", header=False, index=False)
    cv2.imwrite("frame.png", np.full((480, 640, 3), 128, np.uint8))
    table = next(line for line in site.read_text().split("\n") if line.startswith("lens"))[7:]

    status, text, _ = run(
        "calibrate", "pose", "points.csv", "--lens", table, "--image", "frame.png"
    )
    found = tomllib.loads(text)
    assert status == 0
    assert len(found) == 6
    for key, value in found.items():
        assert value == pytest.approx(getattr(camera, key), abs=1e-6 if key[0] == "l" else 0.01)
    assert (tmp_path / "pose.png").exists()
    (tmp_path / "own.toml").write_text(
        re.sub(r"(areas|terrain|exclude) = .*", "", site.read_text())
    )
    command = "calibrate", "pose", "points.csv", "--lens", table, "--image", "frame.png"
    run(*command, "--write", "own.toml", "--camera", "cam2")
    assert tomllib.loads((tmp_path / "own.toml").read_text())["camera"][1].items() >= found.items()
    status, _, error = run("calibrate", "pose", "points.csv", "--lens", table)
    assert (status, "--image" in error) == (2, True)


def test_metrics_as_a_table_and_as_csv(run, out):
    status, text, _ = run("metrics", out)
    assert (status, "spatial-average" in text, "mast-dni*" in text) == (0, True, True)
    _, text, _ = run("metrics", out, "--csv", "--start", "2024-04-18T11:05+01:00")
    assert set(pd.read_csv(io.StringIO(text)).query("lead == 0").n) == {3}
    assert "fused nowcasts" in run("metrics", out)[1]
    assert "±5 min" in run("metrics", out, "--of", "motion")[1]
    assert "thick" in run("metrics", out, "--of", "events")[1]
    assert run("metrics", out, "--end", "2020-01-01")[0] == 1


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["missing.toml", "--out", "out"], 2, "missing.toml"),
        (["site.toml"], 2, "--out"),
        (["site.toml", "--out", "out", "stray"], 2, "stray"),
        (["site.toml", "--out", "site.toml/out"], 2, "--out"),
        (["site.toml", "--out", "out", "--archive", "nowhere"], 2, "--archive"),
        (["site.toml", "--out", "out", "--start", "yesterday"], 2, "--start"),
        (
            ["site.toml", "--out", "out", "--start", "2021-01-02", "--end", "2021-01-01"],
            2,
            "before",
        ),
        (["site.toml", "--out", "out", "--", "--runner=NoSuchRunner"], 2, "NoSuchRunner"),
        (["site.toml", "--out", "out"], 1, "found no usable"),
    ],
)
def test_exit_statuses(run, tmp_path, arguments, status, words):
    write_site(tmp_path, STATION)
    found, _, error = run("replay", *arguments)
    assert (found, words in error) == (status, True)


def test_a_column_that_no_file_has_is_a_mistake_in_the_site_file(run, own_site):
    own_site.write_text(own_site.read_text().replace('column = "p3"', 'column = "p33"'))
    status, _, error = run("replay", own_site, "--out", "out")
    assert status == 2
    assert 'sensor "p3": column' in error
    assert error.count("\n") == 1
