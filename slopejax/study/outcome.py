"""The status that goes with the numbers of a pure call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax import status
from slopejax.pytree import is_traced


def unless_failed(code: Array, tree: Any) -> Any:
    """NaN, in values and in gradients, wherever there is no trustworthy answer."""
    valid = jnp.where(code == status.OK, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * valid, tree)


class Outcome:
    """The status of a pure call. Where it is not "ok", the numbers are NaN."""

    code: Array

    @property
    def ok(self) -> Array:
        """Usable under `jit` and `vmap`, where `status` is not."""
        return self.code == status.OK

    @property
    def status(self) -> Any:
        """The text "ok", or the reason; for a batch, a list of them."""
        reasons = np.vectorize(status.REASONS.get, otypes=[object])(np.asarray(self.code))
        return reasons.tolist()

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.code):
            return f"{type(self).__name__}(<traced or batched, shape {np.shape(self.code)}>)"
        names = [name for name in ("factor_of_safety", "beta", "pf") if hasattr(self, name)]
        numbers = ", ".join(f"{name}={float(getattr(self, name)):.4g}" for name in names)
        return f"{type(self).__name__}(status={self.status!r}, {numbers})"


def first_fault(*codes: Array) -> Array:
    code = codes[-1]
    for earlier in codes[-2::-1]:
        code = jnp.where(earlier == status.OK, code, earlier)
    return code
