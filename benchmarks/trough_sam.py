"""A loop's heat in steady sun, against the physical trough model of NREL's System Advisor Model.

pip install NREL-PySAM
python benchmarks/trough_sam.py

Both get the EuroTrough ET150 and the Schott PTR70 of 2008 from SAM's libraries, and the same sun,
air, inlet temperature and flow. tests/physics/test_trough.py holds the rows that it prints.
"""

import numpy as np
import pandas as pd

from sunfield.physics.trough.field import Field
from sunfield.physics.trough.oil import oil_named
from sunfield.physics.trough.optics import effective_share
from sunfield.physics.trough.transport import PERIOD, advance, even_state
from sunfield.schemas.clock import DAY
from sunfield.schemas.trough import Trough

COLLECTOR = {
    "A_aperture": 817.5, "W_aperture": 5.75, "L_SCA": 150, "L_aperture": 12.5, "ColperSCA": 12,
    "Ave_Focal_Length": 2.11, "Distance_SCA": 1, "TrackingError": 0.99, "GeomEffects": 0.98,
    "Rho_mirror_clean": 0.935, "Dirt_mirror": 0.95, "Error": 0.99,
}  # fmt: skip
RECEIVER = {
    "D_2": 0.066, "D_3": 0.07, "alpha_abs": 0.96, "Tau_envelope": 0.963, "Shadowing": 0.96,
    "Dirt_HCE": 0.98,
}  # fmt: skip
DAYS = {79: 900, 80: 500, 171: 950, 172: 650, 300: 900}
"""The DNI in W/m² on some days of the year, counted from 0."""
HOURS = 12, 14, 16


def sam(day: int, dni: float) -> pd.DataFrame:
    """Some hours of a plant in southern Spain, whose storage is too large to fill."""
    from PySAM import TroughPhysical

    model, trough = TroughPhysical.default("PhysicalTroughSingleOwner"), Trough()
    times = pd.date_range("2015-01-01 00:30", periods=8760, freq="h")
    model.Weather.solar_resource_data = {
        **{"lat": 37.75, "lon": 0, "tz": 0, "elev": 100, "dn": [dni] * 8760},
        **{k: list(getattr(times, k)) for k in ("year", "month", "day", "hour", "minute")},
        **{k: [v] * 8760 for k, v in {"df": 0, "tdew": 5, "rhum": 40, "pres": 1000}.items()},
        **{"tdry": [trough.air_temperature] * 8760, "wspd": [trough.wind_speed] * 8760},
    }
    model.SolarField.assign(
        {name: [value] * 4 for name, value in COLLECTOR.items()}
        | {name: [[value] * 4] * 4 for name, value in RECEIVER.items()}
        | {"IAM_matrix": [[1, *trough.collector.iam]] * 4, "HCE_FieldFrac": [[1, 0, 0, 0]] * 4}
        | {"Row_Distance": trough.row_spacing, "T_loop_in_des": 293, "T_loop_out": 393}
    )
    model.Controller.trough_loop_control = [4, 1, 1, 4, 1, 1, 3, 1, 1, 2, 1, 1, 1]
    model.Controller.specified_solar_multiple, model.TES.tshours = 1.5, 24
    model.value("time_start", day * DAY)
    model.value("time_stop", (day + 1) * DAY)
    model.execute()
    names = {
        "zenith": "solzen", "azimuth": "solazi", "aoi": "Theta_ave", "dni": "beam",
        "inlet": "T_rec_cold_in", "outlet": "T_rec_hot_out", "flow": "m_dot_loop",
        "focus": "SCAs_def", "heat": "q_dot_rec_abs",
    }  # fmt: skip
    found = pd.DataFrame({k: getattr(model.Outputs, v)[:24] for k, v in names.items()})
    found["heat"] *= 1000 / model.Outputs.nLoops
    return found[found.index.isin(HOURS) & (found.focus > 0.999) & (found.outlet > 390)]


def as_tracked(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the sun where SAM's collectors see it.

    SAM's angle of incidence is up to 1° from that of the sun which it reports, and at an October
    noon even exceeds its zenith angle. So the sun is moved along the axis until the two agree.
    """
    zenith, azimuth, aoi = (np.radians(rows[name]) for name in ("zenith", "azimuth", "aoi"))
    rotation = np.arctan(np.tan(zenith) * np.sin(azimuth))
    east, north = np.cos(aoi) * np.sin(rotation), np.sin(aoi) * np.sign(np.cos(azimuth))
    zenith, azimuth = np.arccos(np.cos(aoi) * np.cos(rotation)), np.arctan2(east, north)
    return rows.assign(zenith=np.degrees(zenith), azimuth=np.degrees(azimuth) % 360)


def steady_loop(zenith: float, azimuth: float, dni: float, inlet: float, flow: float) -> float:
    """The kW that one of our loops gives its oil, once it has settled."""
    section = {"east": 0, "north": 0, "loops": 1}
    trough = Trough(section=[section], inlet_temperature=inlet, min_flow=1)
    # SAM does not defocus here, and nor must our oil, whose heat capacity is CoolProp's.
    field = Field(trough.model_copy(update={"max_temperature": 450}), oil_named(trough.fluid))
    sun = dni * effective_share(trough, np.array([zenith]), np.array([azimuth])) * np.ones((4, 1))
    state = even_state(field, inlet, 393, flow)
    for _ in range(2400 // PERIOD):
        state, _ = advance(field, state, flow, sun, sun)
    rise = field.oil.enthalpy(state.ends[-1, 0]) - field.oil.enthalpy(state.cold[-1])
    return flow * rise / 1000


if __name__ == "__main__":
    reported = pd.concat(sam(*day) for day in DAYS.items())
    shown = as_tracked(reported)[["zenith", "azimuth", "dni", "inlet", "flow", "heat"]]
    for name, rows in (("percent", shown), ("with the reported sun", reported)):
        given = rows[["zenith", "azimuth", "dni", "inlet", "flow"]].itertuples(index=False)
        shown[name] = 100 * (np.array([steady_loop(*row) for row in given]) / rows.heat - 1)
    print(shown.round(2).to_string(index=False))
