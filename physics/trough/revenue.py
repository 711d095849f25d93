"""What a field's heat is worth, and what its control has cost (Nouri, §2.2.2).

Energies are in MWh, temperatures in °C, and money is in the currency of `lcoe`.
"""

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.trough import Trough

CONDENSER = 30.0
"""Our own °C for the cold end of the power block."""


def price(trough: Trough) -> float:
    """What a MWh of heat at the design temperature is worth."""
    return trough.revenue.power_block_efficiency * trough.revenue.lcoe


def power_block_loss(trough: Trough, outlet: FloatArray) -> FloatArray:
    """The share of the heat's worth that a cold outlet costs in the power block (Eq. 2.8).

    The thesis takes the efficiency from a model that it does not give. We take that of an
    endoreversible engine, 1 − √(T_cold / T_hot). An outlet above its design value earns no more.
    """
    design = trough.outlet_temperature
    hot = np.clip(outlet, trough.inlet_temperature, design)
    now, best = (1 - np.sqrt((CONDENSER + 273.15) / (t + 273.15)) for t in (hot, design))
    return 1 - now / best


def storage_loss(trough: Trough, outlet: FloatArray) -> FloatArray:
    """The share of the heat's worth that a cold outlet costs in the storage (Eq. 2.9)."""
    inlet, design = trough.inlet_temperature, trough.outlet_temperature
    return trough.revenue.storage_overload * np.clip((design - outlet) / (design - inlet), 0, 1)


def revenue(
    trough: Trough,
    available: FloatArray,
    defocused: FloatArray,
    heat: FloatArray,
    outlet: FloatArray,
) -> dict[str, FloatArray]:
    """Each period's revenue and penalties, by their columns in `trough` (Eq. 2.7, 2.10 to 2.12).

    `available` is what the receivers would have absorbed, and `defocused` the part that they did
    not. The `heat` that was delivered and its `outlet` temperature have shape (periods, steps). The
    penalties for defocusing, the power block and the storage add up to the total of Eq. 2.6.
    """
    worth = price(trough) * heat
    theoretical, defocus = price(trough) * available, price(trough) * defocused
    power_block = (worth * power_block_loss(trough, outlet)).sum(axis=1)
    storage = (worth * storage_loss(trough, outlet)).sum(axis=1)
    return {
        "revenue": worth.sum(axis=1) - power_block - storage,
        "theoretical_revenue": theoretical,
        "defocus_penalty": defocus,
        "power_block_penalty": power_block,
        "storage_penalty": storage,
        "loss_penalty": theoretical - defocus - worth.sum(axis=1),
    }
