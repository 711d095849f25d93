"""Programs that were written against a release keep working, through compat/.

tests/released lists each release's public names. A `*` marks an argument that is keyword-only.
"""

import dataclasses
import importlib
import inspect
import pickle
import pkgutil
import re
import subprocess
import sys

import numpy as np
import pytest

from sunfield.physics.clouds.layers import Layer
from sunfield.physics.geometry.grid import Grid
from sunfield.physics.shadow.kuhn import kuhn_track_shadows
from sunfield.physics.shadow.motion import track_shadows
from sunfield.simulation.site import START
from sunfield.simulation.weather import Weather

from sites import ROOT, ticks_of

pytestmark = pytest.mark.filterwarnings("ignore:sunfield:DeprecationWarning")
RELEASED = [
    pytest.param(module, names.split("\n")[:-1], id=f"{path.stem}-{module}")
    for path in sorted(ROOT.glob("tests/released/*.txt"))
    for module, names in re.findall(r"^\[(.+)\]\n([^\[]*)", path.read_text("utf-8"), re.MULTILINE)
]
STAND_INS = "_taking.<locals>.call", "_find.<locals>.either", "_converting.<locals>.call"


def arguments_of(function):
    """The arguments that a function takes, in order, and the old name of each renamed one."""
    function, renamed = getattr(function, "__func__", function), {}
    if inspect.isclass(function) and hasattr(function.__init__, "__wrapped__"):
        function = function.__init__
    while inspect.isfunction(function) and function.__code__.co_qualname in STAND_INS:
        held = inspect.getclosurevars(function).nonlocals
        if "init" in held:  # A function of compat/ takes the class's old arguments.
            return arguments_of(pkgutil.resolve_name(f"sunfield.{held['entry']['to']}"))
        if "entry" in held:  # It chooses between two functions, by an argument that both lack.
            names, _ = arguments_of(held["present"]("to"))
            names.insert(held["entry"]["position"], held["entry"]["flag"])
            return names, renamed
        function, renamed = held["function"], renamed | held["renamed"]
    parameters = inspect.signature(function).parameters.values()
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name
        for p in parameters
        if p.name not in ("self", "cls") and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ], renamed


@pytest.mark.parametrize(("module", "lines"), RELEASED)
def test_every_released_name_is_there_and_takes_its_arguments(module, lines):
    module = importlib.import_module(module)
    for line in lines:
        name, member, arguments = re.fullmatch(r"(\w+)(?:\.(\w+))?(?:\((.*)\))?", line).groups()
        found = getattr(module, name)
        if member and arguments is None:
            fields = {field for kind in found.__mro__ for field in inspect.get_annotations(kind)}
            assert member in fields or member in dir(found), line
        elif arguments is not None:
            present, renamed = arguments_of(getattr(found, member) if member else found)
            old = [
                star + renamed.get(argument, argument)
                for star, argument in re.findall(r"(\*?)(\w+)", arguments)
            ]
            positional = [argument for argument in old if argument[0] != "*"]
            assert present[: len(positional)] == positional, line
            assert set(old) <= set(present), line


def test_an_old_path_gives_the_same_module_and_class():
    import sunfield.physics.step as old
    from sunfield.physics.loop import step
    from sunfield.physics.nowcast.advection import TransmittanceField
    from sunfield.physics.nowcast.decks import Deck

    assert old is step
    assert Deck is TransmittanceField
    assert pickle.loads(b"csunfield.physics.nowcast.decks\nDeck\n.") is TransmittanceField
    with pytest.raises(ImportError):
        from sunfield.physics.nowcast.decks import Dock  # noqa: F401


@pytest.mark.parametrize(
    ("program", "successor"),
    [
        ("import sunfield.connectors.site_lines", "sunfield.connectors.site.site_lines"),
        ("from sunfield.physics.shadow.motion import track", "shadow.motion.track_shadows"),
        ("Layer(0, 1000, drift=(0.01, 0))", "flow"),
        ("Layer(0, 1000, flow=(0.01, 0)).drift", "flow"),
    ],
)
def test_an_old_name_warns_its_user_and_names_the_successor(program, successor, monkeypatch):
    monkeypatch.delitem(sys.modules, "sunfield.connectors.site_lines", raising=False)
    with pytest.warns(DeprecationWarning, match=f"Use .*{successor}") as given:
        exec(compile(program, "theirs.py", "exec"), {"Layer": Layer})
    assert {warning.filename for warning in given} == {"theirs.py"}


def test_an_old_path_can_be_a_programs_first_import():
    script = "from sunfield.connectors.site_file import *; print(load_site.__module__)"
    printed = subprocess.check_output([sys.executable, "-Wignore", "-c", script], text=True)
    assert printed == "sunfield.connectors.site.site_file\n"


def test_old_fields_are_taken_and_read():
    layer = Layer(0, 1000, drift=(0.01, 0), origin="stereo")
    assert layer == Layer(0, 1000, flow=(0.01, 0), height_source="stereo")
    assert (layer.drift, layer.origin) == ((0.01, 0), "stereo")
    assert layer.sound(60, 900, origin="stereo") == Layer.sound(layer, 60, 900, "stereo") != layer


def test_the_old_parts_of_the_step_give_what_it_does(sky_site, sky_out):
    from sunfield.physics.loop.blends import GroundProducts
    from sunfield.physics.loop.network import network_step
    from sunfield.physics.loop.nowcast import nowcast_step, open_metrics
    from sunfield.physics.loop.shadow import installed_shadow_step
    from sunfield.physics.loop.sky import sky_step
    from sunfield.physics.loop.step import State, finish, step
    from sunfield.physics.loop.tick import accept_frames
    from sunfield.physics.radiometry.conditions import measure_conditions
    from sunfield.physics.sky.decomposition import split_by_cameras

    model, library, ticks = ticks_of(sky_site, sky_out, 60)
    old = new = State.fresh(model, library, START)
    for tick in ticks:
        given = model.site, model.sensors, tick.time, tick.readings, model.transposition
        _, screened, now = measure_conditions(old.radiometry, *given)
        frames = accept_frames(old.cameras, model, tick)
        *_, shadow = installed_shadow_step(
            old.shadow, old.corrections, model, library.references, frames.ground, now
        )
        network, kriged, _ = network_step(old.network, model, screened, now)
        _, sky = sky_step(
            old.sky, model, library.sky, frames.sky, [], screened.at_tick, now, library.cameras
        )
        ground = GroundProducts(
            {"shadow": shadow.irradiance, "network": kriged},
            {"shadow": shadow.motion, "network": network.recent_wind(tick.time)},
            shadow.motion or (network.wind if network.wind_time == tick.time else None),
        )
        now = split_by_cameras(model, now, sky.splits)
        nowcast, made = nowcast_step(
            old.nowcast,
            model,
            library.transmittances,
            sky,
            ground,
            screened,
            [],
            now,
            library.errors,
        )
        new, products = step(model, library, new, tick)
        np.testing.assert_equal(made.nowcasts, products.nowcasts)
        assert made.rows.get("quantiles", []) == products.rows["quantiles"]
        old = dataclasses.replace(new, nowcast=nowcast)
        assert old.to_bytes() == new.to_bytes()
    assert set(made.nowcasts) == {"shadow", "sky", "network", "fused"}
    assert open_metrics(nowcast, model)[0] in finish(model, new, tick.time).rows["metrics"]
    parts = (
        "radiometry validation cameras shadow network sky nowcast css events corrections minutes"
    )
    rebuilt = State(*(getattr(new, name) for name in parts.split()))  # It lacks what came later.
    for name, later in (("sky", ["dhi_index"]), ("shadow", ["flags", "check", "stillness"])):
        kept = {key: getattr(new.sources[name], key) for key in later}
        rebuilt.sources[name] = dataclasses.replace(rebuilt.sources[name], **kept)
    assert dataclasses.replace(rebuilt, instruments=new.instruments).to_bytes() == new.to_bytes()


def test_an_old_flag_still_chooses_the_published_method():
    from sunfield.physics.shadow.motion import track

    def motion(method, *flag, **keyword):
        state, weather = None, Weather(0, 0.4, wind=(6.2, 2.4))
        for time in (0, 15, 30):
            image = np.float32(0.2 + weather.transmittance(time, Grid(200, 5).centres()))
            state, found = method(state, time, image, 5, *flag, **keyword)
        return found

    assert motion(track, False) == motion(track_shadows) != motion(kuhn_track_shadows)
    assert motion(track, True) == motion(track, published=True) == motion(kuhn_track_shadows)
