"""The least of a linear cost over a unit box, where some margins must not be negative.

Several values go by projected gradient descent. Optax steps down the cost, and the step is
projected onto the tangent planes of the margins at all the nearby points tried. One plane would
zigzag where two slides tie, as they usually do at an optimum; two find the ridge at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_SCAN = 7
_MOST_STEPS, _MOST_CORRECTIONS, _MOST_HALVINGS = 80, 8, 40
_FIRST_STRIDE, _LONGEST_STRIDE, _SHORTEST_STRIDE = 0.3, 0.6, 2e-3
_BOLDNESS = 10  # a step is mostly lost to its projection, so it starts this many strides long
_WORTH_A_STEP = 1e-4  # of the range of the cost
_AIM = 0.6  # a margin between _LEAST and 1 has met its target, and wastes nothing
_LEAST = 0.25


class Point(NamedTuple):
    position: np.ndarray
    margins: np.ndarray  # over their tolerances; NaN where there is no answer
    slopes: np.ndarray  # [margins, coordinates]

    @property
    def margin(self) -> float:
        return float(self.margins.min())

    @property
    def is_safe(self) -> bool:
        return self.margin >= _LEAST

    @property
    def is_known(self) -> bool:
        return bool(np.isfinite(self.margins).all() and np.isfinite(self.slopes).all())


class Descent:
    def __init__(self, evaluate: Callable[[np.ndarray], Point], prices: np.ndarray) -> None:
        self._evaluate, self.prices = evaluate, prices / np.linalg.norm(prices)
        self.points: list[Point] = []
        self.has_settled = True

    def at(self, position: np.ndarray) -> Point:
        position = np.where(position < 1e-7, 0.0, np.where(position > 1 - 1e-7, 1.0, position))
        for point in self.points:
            if abs(point.position - position).max() < 1e-9:
                return point
        self.points.append(self._evaluate(position))
        return self.points[-1]

    def cost(self, point: Point) -> float:
        return float(self.prices @ point.position)

    @property
    def best(self) -> Point | None:
        """The cheapest that was seen to be safe."""
        return min((point for point in self.points if point.is_safe), key=self.cost, default=None)

    def between(self, safe: Point, unsafe: Point) -> None:
        """Close in on where the margin runs out, by Newton's steps inside a bracket."""
        start, way, low, high = safe.position, unsafe.position - safe.position, 0.0, 1.0
        point, share = safe, 0.0
        for _ in range(_MOST_HALVINGS):
            if safe.margin < 1 or (high - low) * abs(way).max() < 1e-5:
                return
            falls = np.maximum(-point.slopes @ way, 1e-9)
            share += ((point.margins - _AIM) / falls).min()
            share = share if low < share < high else (low + high) / 2
            point = self.at(start + share * way)
            safe, low, high = (point, share, high) if point.is_safe else (safe, low, share)

    def along_one(self) -> None:
        """For one value: from its cheap end, to the first place that is safe."""
        for share in np.linspace(0, 1, _SCAN)[:: 1 if self.prices[0] > 0 else -1]:
            if (point := self.at(np.array([share]))).is_safe:
                if len(self.points) > 1:
                    self.between(point, self.points[-2])
                return

    def _planes(self, centre: Point, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Their slopes, and their margins at the centre."""
        slopes, levels = [], []
        for point in self.points:
            offset = centre.position - point.position
            if point.is_known and abs(offset).max() <= 2.1 * reach:
                # One that is too low at the centre would cut off safe designs, so it is raised.
                error = point.margins + point.slopes @ offset - centre.margins
                slopes.append(point.slopes)
                levels.append(centre.margins + abs(error))
        return np.concatenate(slopes), np.concatenate(levels)

    def _projected(
        self, centre: Point, step: np.ndarray, reach: float, aim: float = _AIM
    ) -> tuple[np.ndarray, float]:
        """The nearest step that the planes call safe, or the safest; and the margin expected."""
        from scipy.optimize import linprog, minimize

        slopes, levels = self._planes(centre, reach)
        scale = max(float(np.linalg.norm(slopes, axis=1).max()), 1e-9)
        slopes, needed = slopes / scale, (aim - levels) / scale
        bounds = [(max(-x, -reach), min(1 - x, reach)) for x in centre.position]
        rows = np.c_[-slopes, np.ones(len(needed))]
        safest = linprog([*0 * step, -1], rows, -needed, bounds=[*bounds, (None, None)]).x
        shortfall = max(1e-9 - safest[-1], 0.0)
        # A slide that no value affects may leave the margin safe but under the aim. To insist on
        # the safest step would then be to follow the rounding in its slopes.
        if shortfall and (spare := (aim - _LEAST) / scale - shortfall) > 0:
            shortfall += spare / 2
        nearest = minimize(
            lambda own: (((own - step) ** 2).sum() / 2 / reach**2, (own - step) / reach**2),
            safest[:-1],
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints={
                "type": "ineq",
                "fun": lambda own: slopes @ own - needed + shortfall,
                "jac": lambda _: slopes,
            },
            options={"ftol": 1e-12},
        ).x
        return nearest, float((levels + scale * slopes @ nearest).min())

    def _price_of_margin(self, point: Point) -> float:
        """About what one more unit of it costs there."""
        slopes = point.slopes[point.margins.argmin()]
        can_help = np.where(slopes > 0, point.position < 1, point.position > 0)
        sizes = np.linalg.norm(self.prices[can_help]), np.linalg.norm(slopes[can_help])
        return max(float(sizes[0]), 0.3) / max(float(sizes[1]), 1e-9)

    def _is_better(self, new: Point, old: Point) -> bool:
        if not new.is_known:
            return False
        price = 1.5 * self._price_of_margin(min(new, old, key=lambda point: point.margin))
        first, second = (self.cost(p) + price * max(_LEAST - p.margin, 0) for p in (new, old))
        return bool(first < second)

    def _is_worthwhile(self, centre: Point, step: np.ndarray, expected: float) -> bool:
        gain = max(min(expected, _AIM) - centre.margin, 0.0)
        saving = self._price_of_margin(centre) * gain - self.prices @ step
        is_level = expected > 0 and saving < _WORTH_A_STEP * abs(self.prices).sum()
        return bool(abs(step).max() > 1e-6) and not is_level

    def downhill(self, centre: Point) -> Point:
        """To the edge of what is safe; or, if nothing near is, to the safest place."""
        import optax

        optimiser = optax.inject_hyperparams(optax.sgd)(learning_rate=_FIRST_STRIDE)
        state, stride = optimiser.init(centre.position), _FIRST_STRIDE
        for _ in range(_MOST_STEPS):
            if stride < _SHORTEST_STRIDE:
                return centre
            state.hyperparams["learning_rate"] = _BOLDNESS * stride
            update, state = optimiser.update(self.prices, state)
            step, expected = self._projected(centre, np.asarray(update, float), stride)
            if not self._is_worthwhile(centre, step, expected):
                stride /= 3  # a distant plane may be wrong here, so look again without it
                continue
            point = self.at(centre.position + step)
            is_safer = point.is_known and expected < 0 and point.margin > centre.margin
            if is_safer or self._is_better(point, centre):
                is_long = abs(step).max() > 0.5 * stride
                centre, stride = point, min(stride * (1.8 if is_long else 1), _LONGEST_STRIDE)
            else:
                stride = 0.5 * min(stride, 1.5 * abs(step).max())
        self.has_settled = False
        return centre

    def onto_the_safe_side(self, point: Point) -> None:
        for k in range(_MOST_CORRECTIONS):
            if point.is_safe or not point.is_known:
                return
            step, expected = self._projected(point, 0 * self.prices, 0.05, _AIM * 1.5**k)
            if expected < 0:
                break
            point = self.at(point.position + step)
        if not point.is_safe and self.best is not None:
            self.between(self.best, point)

    def in_several(self, start: np.ndarray) -> None:
        """From a start; and from the dearest corner, then the middle, if it finds none safe."""
        dearest = np.where(self.prices == 0, start, self.prices > 0)
        for position in (start, dearest, np.full(len(start), 0.5)):
            if (point := self.at(position)).is_known:
                self.onto_the_safe_side(self.downhill(point))
                if self.best is not None:
                    return
