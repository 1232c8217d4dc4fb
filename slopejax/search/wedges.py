"""Polylines that end steeply under a line load.

The load thrusts hardest on a steep base, and F drops only while it stands on that narrow strip,
which no grid of ends or random step is likely to hit.
"""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.model.section import elevation, station_at
from slopejax.search.site import Site

_WAYS = -1, 1
_DEPTHS = 1.02, 2, 4, 8  # of the heel, over the least that a slide may have
_LENGTHS = 1.2, 1.7, 2.4, 3.5, 5  # from the exit to the heel, over that depth
_KNEES = 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55  # the load's height over the heel, likewise
_RUNS = 0.3, 0.8  # from the heel to the knee, for each unit of rise


def under_line_loads(site: Site, corners: int, steepest: float) -> Array:
    """Unprojected trials that fall to a heel, rise to a knee, and end at `steepest` degrees."""
    section, last_run = site.section, 1 / np.tan(np.radians(steepest))
    crack = 0.0 if section.crack_depth is None else section.crack_depth

    def wedge(at: Array, shape: Array) -> Array:
        way, deeper, longer, raised, run = shape
        depth = deeper * jnp.maximum(site.min_depth, 1.1 * crack)
        rise = raised * (depth - crack)
        knee = at - way * 0.1 * last_run * (depth - crack - rise)
        heel = knee - way * run * rise
        ends = jnp.stack([heel - way * longer * depth, knee + way * last_run * (depth - rise)])
        exit_y, heel_y, entry_y = elevation(section.ground, jnp.stack([ends[0], heel, ends[1]]))
        shares = np.arange(1, corners) / (corners - 1)
        x = jnp.append(ends[0] + shares * (heel - ends[0]), knee)
        y = jnp.append(exit_y + shares * (heel_y - depth - exit_y), entry_y - depth + rise)
        return jnp.concatenate([station_at(section, ends, jnp.stack([way, -way])), x, y])

    shapes = jnp.array([*product(_WAYS, _DEPTHS, _LENGTHS, _KNEES, _RUNS)])
    return jnp.concatenate([jax.vmap(wedge, (None, 0))(x, shapes) for x in section.line_loads])
