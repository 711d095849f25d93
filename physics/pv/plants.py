"""A site's blocks, plants and power sensors as arrays, and the power that irradiance gives them."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.plants import POWER
from ...schemas.site import Site, Transposition
from ..radiometry.sun import Sun
from ..radiometry.transposition import global_horizontal, global_tilted, sky_diffuse
from .pvwatts import ac_power, dc_share, reflected_beam


class Plants:
    """All that has a power, in this order: the power sensors, the blocks, and the plants.

    `rating` is each one's in W, and `names` are those of the blocks and plants. `meters` holds the
    power sensors' indices among all sensors. `metered` holds the index of the block or plant whose
    AC power each one measures, and its own for a combiner, which measures DC power.
    """

    def __init__(self, site: Site) -> None:
        blocks, self._albedo = site.blocks, site.site.albedo
        sensors = [sensor for sensor in site.sensors if sensor.quantity == POWER]
        self.blocks, self.names = blocks, [*(block.id for block in blocks), *site.plants]
        self.meters = np.flatnonzero([sensor.quantity == POWER for sensor in site.sensors])
        self.members = np.array(
            [[name in (block.id, block.plant) for block in blocks] for name in self.names], float
        ).reshape(len(self.names), len(blocks))
        """Shape (blocks and plants, blocks): 1 for the blocks that each consists of."""
        of = np.array([self.names.index(sensor.block or "") for sensor in sensors], int)
        self.behind = of
        """For each power sensor, the index in `names` of the block or plant that it belongs to."""
        self.combiners = np.flatnonzero([sensor.dc is not None for sensor in sensors])
        self.metered = len(sensors) + of
        self.metered[self.combiners] = self.combiners
        arrays = [*blocks, *(blocks[k] for k in of[self.combiners])]
        self._block = np.append(np.arange(len(blocks)), of[self.combiners])
        dc = np.array([*(block.dc for block in blocks), *(sensors[k].dc for k in self.combiners)])
        self._dc = dc * [1 - block.losses / 100 for block in arrays]
        self._gamma = np.array([block.gamma_pdc for block in arrays])
        self._ac = np.array([block.ac for block in blocks])
        self._planes = [plane for plane in site.planes if plane.id in {b.plane for b in blocks}]
        ids = [plane.id for plane in self._planes]
        self._plane = np.array([ids.index(block.plane) for block in arrays], int)
        self.rating = self._by_unit(self._ac, dc[len(blocks) :])

    def _by_unit(self, of_blocks: FloatArray, of_combiners: FloatArray) -> FloatArray:
        """Values for all that has a power, from those of the blocks and of the combiners."""
        found = np.empty((*of_blocks.shape[:-1], len(self.meters) + len(self.names)))
        found[..., self.combiners] = of_combiners
        found[..., len(self.meters) :] = self.summed(of_blocks)
        found[..., : len(self.meters)] = found[..., self.metered]
        return found

    def summed(self, of_blocks: FloatArray) -> FloatArray:
        """The blocks' values along the last axis, followed by each plant's sum."""
        plants = [of_blocks[..., own > 0].sum(axis=-1) for own in self.members[len(self.blocks) :]]
        return np.concatenate([of_blocks, *(plant[..., None] for plant in plants)], axis=-1)

    def power(
        self, suns: Sequence[Sun], light: Mapping[str, FloatArray], temperatures: FloatArray
    ) -> FloatArray:
        """The power in W, with shape (..., suns, all that has a power).

        `light` holds DNI and each plane's GTI in W/m² by band, with shape (..., suns, places). The
        places are the blocks and then the combiners. `temperatures` has shape (2, blocks): that of
        the air in °C, and that of the modules or NaN.
        """
        count, places = len(self.blocks), np.arange(len(self._plane))
        by_plane = np.stack([light[plane.band] for plane in self._planes], axis=-1)
        lost = np.array([[reflected_beam(plane, sun) for plane in self._planes] for sun in suns])
        gti, reflected = by_plane[..., places, self._plane], light["dni"] * lost[:, self._plane]
        air, module = temperatures[:, self._block]
        dc = self._dc * dc_share(gti, reflected, air, module, self._gamma)
        return self._by_unit(ac_power(dc[..., :count], self._ac), dc[..., count:])

    def under_even_skies(
        self,
        sun: Sun,
        dni: FloatArray,
        dhi: FloatArray,
        temperatures: FloatArray,
        transposition: Transposition,
    ) -> FloatArray:
        """The power in W under each of several skies that light all places alike.

        DNI and DHI have shape (skies,), and the result (skies, all that has a power).
        """
        light, ghi = {"dni": dni}, global_horizontal(dni, dhi, sun)
        for plane in self._planes:
            sky = sky_diffuse(dni, dhi, plane, sun, transposition)
            light[plane.band] = global_tilted(dni, ghi, sky, plane, sun, self._albedo)
        shape = len(dni), 1, len(self._plane)
        spread = {band: np.broadcast_to(of[:, None, None], shape) for band, of in light.items()}
        return self.power([sun], spread, temperatures)[:, 0]
