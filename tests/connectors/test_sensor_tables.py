"""`[[sensors]]`, and its draft from a plant's export."""

import numpy as np
import pandas as pd
import pytest

from sunfield.connectors.site.site_file import load_site, read_site
from sunfield.pipelines.cli.init_site import init
from sunfield.schemas.errors import UsageError

from sites import STATION, write_site

MANY = '\n[[sensors]]\ntable = "places.csv"\nlogger = "log"\nquantity = "ghi"\n'
HEADER = "id,latitude,longitude"


def sensors(folder, table, keys="", encoding="utf-8"):
    (folder / "places.csv").write_text(table, encoding)
    return read_site(write_site(folder, STATION + MANY + keys)).sensors[1:]


def test_rows_are_the_sensors_that_single_tables_would_give(tmp_path):
    table = f"{HEADER},role,column,note\n007,39.7,-105.1,,,x\nb,39.8,-105.2,Validation,B,"
    found = sensors(tmp_path, table, 'scale = 2\ncolumn = "GHI {id}"\nwhere = { at = "{id}" }')
    single = "".join(
        f'\n[[sensor]]\nid = "{name}"\nlogger = "log"\nquantity = "ghi"\nscale = 2\n'
        f'where = {{ at = "{name}" }}\n{keys}'
        for name, keys in {
            "007": 'column = "GHI 007"\nlatitude = 39.7\nlongitude = -105.1',
            "b": 'column = "B"\nlatitude = 39.8\nlongitude = -105.2\nrole = "validation"',
        }.items()
    )
    assert found == read_site(write_site(tmp_path, STATION + single)).sensors[1:]


@pytest.mark.parametrize("seed", range(20))
def test_a_table_reads_the_same_however_it_is_saved(tmp_path, seed):
    rng = np.random.default_rng(seed)
    mark, places = rng.choice([",", ";", "\t", "|"]), rng.uniform(-80, 80, (4, 2)).round(6)
    names = [rng.choice(words) for words in (["ID", "Sensor"], ["Lat", "latitude (°)"], ["lon"])]
    point = "," if mark != "," and rng.random() < 0.5 else "."
    rows = [[f"Süd {k}", *(str(v).replace(".", point) for v in at)] for k, at in enumerate(places)]
    order, quote = rng.permutation(3), '"' * (rng.random() < 0.5)
    lines = [mark.join(quote + row[k] + quote for k in order) for row in (names, *rows)]
    lines.insert(rng.integers(1, 5), rng.choice(["", mark * 2, "# moved in May"]))
    text = "\n".join(["Id, latitude and longitude, as built"] * rng.integers(2) + lines)
    found = sensors(tmp_path, text, encoding=rng.choice(["utf-8-sig", "utf-16", "cp1252"]))
    assert [(s.id, s.column) for s in found] == [(f"Süd {k}",) * 2 for k in range(4)]
    assert [[s.latitude, s.longitude] for s in found] == places.tolist()


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        ("id,x,y\na,1,2", "", "no header names"),
        (HEADER, "", "no row"),
        (f"{HEADER}\na,1,2\na,3,4", "", "line 3: its id is also that of line 2"),
        (f"{HEADER}\na,39,7,-105,1", "", "line 2: it has more cells"),
        (f"{HEADER}\na,1,2\nb,,2", "", "line 3: latitude is empty"),
        (f"{HEADER}\na,1,2\nb,-105,39", "", 'line 3 of places.csv: sensor "b": latitude'),
        (f'{HEADER},dc\na,1.5,2.5,"99,000"', "", "dc may be 99 or 99000"),
        (f"{HEADER}\na,1,2", "scal = 2", "Did you mean scale"),
        (f"{HEADER}\na,1,2", "latitude = 2", "latitude is each row's own"),
        (f"{HEADER}\nghi,1,2", "", "id is used 2 times"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(tmp_path, table, keys, words):
    with pytest.raises(UsageError, match=words):
        sensors(tmp_path, table, keys)


@pytest.mark.parametrize("rated", [False, True])
def test_a_plants_export_is_drafted_in_few_lines(tmp_path, rated):
    ids, k = [f"CB-{n:02}" for n in range(40)], np.arange(40)
    places = pd.DataFrame({"Name": ids, "Lat": 35 + k // 8 / 2e3, "Lon": -105 + k % 8 / 2e3})
    if rated:
        places = places.assign(**{"DC (kWp)": 100, "block": np.where(k < 16, "south", "north")})
    places.to_csv(tmp_path / "layout.csv", index=False)
    times = pd.date_range("2023-05-10 18:00", periods=9, freq="10s", name="time")
    export = {f"{name} P": 90.0 for name in ids} | {"Meter": 3500.0}
    pd.DataFrame(export, times).to_csv(tmp_path / "scada.csv")
    model = load_site(path := init(tmp_path, None, {}, "UTC")[0])
    meter, *combiners = model.site.sensors
    assert [(s.id, s.column, s.dc, s.scale, s.role) for s in combiners] == [
        (name, f"{name} P", 100_000, 1000, "input") for name in ids
    ]
    assert (meter.column, meter.block, meter.scale) == ("Meter", "plant", 1000)
    blocks = {"south": 1.6e6, "north": 2.4e6} if rated else {"field": 4e6}
    assert {block.id: block.dc for block in model.site.blocks} == blocks
    assert ("dc" in model.unchecked, "scale" in model.unchecked) == (not rated, not rated)
    for sensor, cell in zip(combiners, model.sensors.cell[1:], strict=True):
        assert cell in model.area_cells[sensor.block]
    assert len(path.read_text().splitlines()) < 60 + 7 * rated
