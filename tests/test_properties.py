"""What must hold for any input, tried on seeded random ones."""

import contextlib
import gzip

import cv2
import numpy as np
import pandas as pd
import pytest

from sunfield.connectors.site.site_file import read_site
from sunfield.physics.css.bursts import read_burst
from sunfield.physics.geometry.lenses import lens_from_table
from sunfield.physics.images import decode
from sunfield.schemas import messages
from sunfield.schemas.errors import BadInput, UsageError
from sunfield.schemas.inputs import Frame, Readings
from sunfield.schemas.site import EquisolidLensTable, OpenCVLensTable, PolynomialLensTable

from sites import STATION
from test_loggers import CLEAN, START, read
from test_station_files import NETWORKS, SPELLINGS


def damage(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at, kind = rng.integers(len(data) + 1), rng.integers(4)
        new = [rng.bytes(3), b"", rng.choice([b'"', b",", b"\n", b"9" * 30, b"-", b"e"]), data[:at]]
        data[at : at + rng.integers(5) if kind < 3 else None] = new[kind] if kind < 3 else b""
        data = data or bytearray(b"x")
    return bytes(data)


@pytest.mark.parametrize("seed", range(30))
def test_any_table_saved_any_way_reads_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    seconds = np.sort(rng.choice(50, 25, replace=False))
    values = np.where(rng.random((25, 2)) < 0.1, np.nan, rng.uniform(-4, 1400, (25, 2)).round(2))
    table = pd.DataFrame(values, START + pd.to_timedelta(seconds, "s"), ["GHI", "DNI"])
    delimiter = rng.choice([",", ";", "\t"])
    text = table.iloc[rng.permutation(25) if seed % 2 else slice(None)].to_csv(
        sep=delimiter,
        decimal=rng.choice([".", ","]),
        na_rep=rng.choice(["", "NAN", "-7999", "-9999"]),
        date_format=rng.choice(["%F %T", "%d.%m.%Y %T", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %T"]),
        index_label="Zeit",
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    data = text.encode(rng.choice(["utf-8-sig", "utf-16", "cp1252"]))
    found = read(
        tmp_path, *((data, "log.csv") if seed % 3 else (gzip.compress(data), "log.csv.gz"))
    )
    np.testing.assert_equal(found, (list(seconds), values.astype(np.float32), []))


@pytest.mark.parametrize("kind", ["csv", *NETWORKS])
def test_a_damaged_logger_file_gives_rows_or_rejects(tmp_path, kind):
    rng, outcomes = np.random.default_rng(7), set()
    texts = [CLEAN, *SPELLINGS.values()] if kind == "csv" else [NETWORKS[kind][0]] * 3
    for text in texts * 8:
        column = "GHI" if kind == "csv" else NETWORKS[kind][1]
        data = damage(text.encode(), rng)
        seconds, values, rejects = read(tmp_path, data, format=kind, columns=(column, column))
        assert seconds == sorted(set(seconds))
        assert not np.isinf(values).any()
        assert all(reject.reason for reject in rejects)
        outcomes |= {"rows"} if seconds else set()
        outcomes |= {"rejects"} if rejects else set()
    assert outcomes == {"rows", "rejects"}


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_a_damaged_image_decodes_or_is_bad_input(suffix):
    rng, refused = np.random.default_rng(1), 0
    whole = cv2.imencode(suffix, rng.integers(0, 255, (24, 32, 3), np.uint8))[1].tobytes()
    for _ in range(150):
        try:
            assert decode(damage(whole, rng), None, colour=True).dtype == np.uint8
        except BadInput:
            refused += 1
    assert refused > 50


def test_a_damaged_site_file_or_burst_reads_or_is_refused(tmp_path):
    rng, burst = np.random.default_rng(2), b"1,2,3,4,5,6,7,8,9\n" * 5
    for _ in range(300):
        (tmp_path / "site.toml").write_bytes(damage(STATION.encode(), rng))
        with contextlib.suppress(UsageError):
            assert read_site(tmp_path / "site.toml").sensors
        with contextlib.suppress(BadInput):
            assert len(read_burst(damage(burst, rng))) == 9


def test_messages_come_back_as_they_went_and_damage_is_bad_input():
    rng = np.random.default_rng(3)

    def word():
        return "".join(map(chr, rng.integers(1, 0x2FFF, rng.integers(1, 12))))

    for _ in range(200):
        rows, names = rng.integers(0, 6), tuple({word() for _ in range(rng.integers(1, 5))})
        values = rng.choice([np.nan, 0, -3.5, 1e9, 812.25], (rows, len(names))).astype(np.float32)
        readings = Readings(word(), names, np.sort(rng.integers(-(2**62), 2**62, rows)), values)
        for item in (readings, Frame(word(), int(rng.integers(2**62)), rng.bytes(40), word())):
            message = messages.encode(site := word(), item)
            found = messages.decode(message)
            np.testing.assert_equal((found[0], vars(found[1])), (site, vars(item)))
            with contextlib.suppress(BadInput):
                messages.decode(damage(message, rng))


@pytest.mark.parametrize("seed", range(10))
def test_any_lens_takes_a_ray_to_a_pixel_and_back(seed):
    rng = np.random.default_rng(seed)
    focal, size = rng.uniform(300, 900), {"width": 2000, "height": 1600}
    size["centre"] = tuple(rng.uniform(700, 1100, 2))
    tables = {
        PolynomialLensTable(
            model="polynomial", coefficients=(focal, *rng.uniform(-15, 15, 2)), **size
        ): 1.5,
        EquisolidLensTable(model="equisolid", radius=focal, **size): 1.5,
        **{
            OpenCVLensTable(
                model=model,
                focal=(focal, 1.02 * focal),
                coefficients=rng.uniform(-0.01, 0.01, 4),
                **size,
            ): reach
            for model, reach in (("opencv", 0.6), ("opencv-fisheye", 1.0))
        },
    }
    for table, reach in tables.items():
        off, around = rng.uniform(0, reach, 200), rng.uniform(0, 2 * np.pi, 200)
        rays = np.column_stack(
            [np.sin(off) * np.cos(around), np.sin(off) * np.sin(around), np.cos(off)]
        )
        lens = lens_from_table(table)
        np.testing.assert_allclose(lens.unproject(lens.project(rays)), rays, atol=1e-4)
