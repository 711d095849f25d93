"""The columns of the table `trough`. docs/trough.md describes them."""

import pyarrow as pa

CONTROLLERS = ("usual", "classes", "nowcast")
ENERGIES = ("available", "defocused", "heat_loss", "heat", "stored")
MONEY = (
    "revenue",
    "theoretical_revenue",
    "defocus_penalty",
    "power_block_penalty",
    "storage_penalty",
    "loss_penalty",
    "stored_value",
)
_TEMPERATURES = ("inlet", "outlet", "outlet_low", "outlet_high", "hottest")
FIELD_KEY = b"sunfield.trough"
"""The footer's key for the field's settings, and for where its collectors and sensors stand."""


def _in(unit: str, kind: pa.DataType, *names: str) -> list[pa.Field]:
    return [pa.field(name, kind, metadata={"units": unit}) for name in names]


TROUGH_COLUMNS = [
    *(pa.field(name, pa.string()) for name in ("controller", "source", "variability_class")),
    *_in("s", pa.int32(), "duration", "fallback"),
    pa.field("flags", pa.uint8()),
    *_in("W m-2", pa.float32(), "dni"),
    *_in("kg s-1", pa.float32(), "flow"),
    *_in("degC", pa.float32(), *_TEMPERATURES),
    *_in("MW h", pa.float64(), *ENERGIES),
    *_in("EUR", pa.float64(), *MONEY),
    *_in("degC", pa.list_(pa.int16()), "temperatures"),
    *_in("%", pa.list_(pa.int16()), "focus"),
]
