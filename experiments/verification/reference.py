"""Plain NumPy and SciPy calculations that share no code with slopejax, to check and time it."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize


class Slices(NamedTuple):
    """Equal widths, read at their middles. The mass slides toward lower x."""

    x: np.ndarray
    y: np.ndarray
    width: np.ndarray
    alpha: np.ndarray
    height: np.ndarray


def slices_on(ground: np.ndarray, edges: np.ndarray, base: Callable) -> Slices:
    x = (edges[1:] + edges[:-1]) / 2
    alpha = np.arctan2(np.diff(base(edges)), np.diff(edges))
    return Slices(x, base(x), np.diff(edges), alpha, np.interp(x, *np.transpose(ground)) - base(x))


def circle_slices(ground: np.ndarray, circle: tuple, span: tuple, count: int) -> Slices:
    xc, yc, r = circle
    edges = np.linspace(*span, count + 1)
    return slices_on(ground, edges, lambda x: yc - np.sqrt(np.maximum(r**2 - (x - xc) ** 2, 0)))


def bishop(
    s: Slices, weight: np.ndarray, c: np.ndarray, tan_phi: np.ndarray, u: np.ndarray = 0.0
) -> float:
    factor = 1.0
    for _ in range(100):
        m_alpha = np.cos(s.alpha) + np.sin(s.alpha) * tan_phi / factor
        resisting = (c * s.width + (weight - u * s.width) * tan_phi) / m_alpha
        factor = resisting.sum() / (weight * np.sin(s.alpha)).sum()
    return factor


def bishop_curved(
    s: Slices, weight: np.ndarray, strength: Callable, u: np.ndarray = 0.0
) -> tuple[float, np.ndarray]:
    """F, and the effective stress on each base, by bisection on the envelope itself."""

    def stresses(factor: float) -> np.ndarray:
        low, high = np.full_like(s.x, -1e3), np.full_like(s.x, 1e5)
        for _ in range(60):
            middle = (low + high) / 2
            is_over = middle + u + strength(middle) / factor * np.tan(s.alpha) > weight / s.width
            low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
        return low

    def surplus(factor: float) -> float:
        shear = strength(stresses(factor)) / factor * s.width / np.cos(s.alpha)
        return (shear - weight * np.sin(s.alpha)).sum()

    factor = optimize.brentq(surplus, 0.5, 30, xtol=1e-10)
    return factor, stresses(factor)


def spencer(
    s: Slices, weight: np.ndarray, c: np.ndarray, tan_phi: np.ndarray, u: np.ndarray = 0.0
) -> float:
    """By Spencer's own resultant Q of the forces between slices."""
    length = s.width / np.cos(s.alpha)
    strength = c * length + (weight * np.cos(s.alpha) - u * length) * tan_phi

    def left_over(unknowns: np.ndarray) -> list[float]:
        factor, theta = unknowns
        tilt = s.alpha - theta
        q = (strength / factor - weight * np.sin(s.alpha)) / (
            np.cos(tilt) + np.sin(tilt) * tan_phi / factor
        )
        arms = (s.x - s.x.mean()) * np.sin(theta) - (s.y - s.y.mean()) * np.cos(theta)
        return [q.sum() / weight.sum(), (q * arms).sum() / weight.sum() / s.width.sum()]

    start = strength.sum() / (weight * np.sin(s.alpha)).sum()
    return optimize.root(left_over, [start, 0.2], tol=1e-11).x[0]


def baseline_rate(seconds: float = 4.0) -> float:
    """Surfaces a second: float32, 40 ready slices, 6 Bishop iterations, a sample at a time.

    Surfaces go in blocks that fit the cache and the best block size counts, which favours NumPy.
    """
    random, best = np.random.default_rng(0), 0.0
    for count in (1024, 4096, 16384):
        alpha = random.uniform(-0.4, 1.0, (count, 40)).astype(np.float32)
        cos, sin = np.cos(alpha), np.sin(alpha)
        weight, width = (random.uniform(1, 2, alpha.shape).astype(np.float32) for _ in range(2))
        driving, cells = (weight * sin).sum(axis=1), random.integers(0, 1300, alpha.shape)
        field = random.uniform(0.4, 0.8, (2, 1300)).astype(np.float32)
        start, done = time.perf_counter(), 0
        while time.perf_counter() - start < seconds / 3:
            c, tan_phi = field[0][cells], field[1][cells]
            resisting, friction = c * width + weight * tan_phi, sin * tan_phi
            factor = np.ones(count, np.float32)
            for _ in range(6):
                factor = (resisting / (cos + friction / factor[:, None])).sum(axis=1) / driving
            done += count
        best = max(best, done / (time.perf_counter() - start))
    return best


def usual_least_beta(residual_factor: float) -> float:
    """The softening slope by SLSQP over toe circles and finite-difference FORM on Spencer."""
    crest = 25 / np.tan(np.radians(22))
    ground = np.array([[-100, 0], [0, 0], [crest, 25], [crest + 100, 25]])
    means = np.array([30, 0.36397, 10, 0.21256])
    stds = means * [0.2, 0.1, 0.2, 0.1]

    def beta(shape: np.ndarray) -> float:
        exit_, entry, offset = 10 * shape
        ends = np.array([[x, np.interp(x, *ground.T)] for x in (exit_, entry)])
        run, rise = ends[1] - ends[0]
        centre = ends.mean(axis=0) + offset * np.array([-rise, run]) / np.hypot(run, rise)
        s = circle_slices(ground, (*centre, np.hypot(*(centre - ends[0]))), (exit_, entry), 40)

        def g(u: np.ndarray) -> float:
            peak, residual = (means + stds * u).reshape(2, 2)
            return (
                spencer(s, 18.8 * s.width * s.height, *(peak + residual_factor * (residual - peak)))
                - 1
            )

        u = np.zeros(4)
        for _ in range(50):
            value = g(u)
            gradient = np.array([g(u + 1e-4 * step) - value for step in np.eye(4)]) / 1e-4
            u, last = (gradient @ u - value) / (gradient @ gradient) * gradient, u
            if np.linalg.norm(u - last) < 1e-5:
                break
        return float(np.linalg.norm(u))

    bounds = [(-3, 2), (6.2, 10), (2.5, 12)]
    return optimize.minimize(
        beta, [-0.5, 7.5, 5.0], method="SLSQP", bounds=bounds, options={"eps": 1e-3}
    ).fun


class Pull(NamedTuple):
    """Of one element, where it crosses a base. The force points away from the slide."""

    x: float
    y: float
    force: np.ndarray
    is_passive: bool


def crossing(head: np.ndarray, tip: np.ndarray, s: Slices) -> tuple[float, np.ndarray] | None:
    """The distance from its head, and the point, at which an element goes under the bases."""
    points = np.linspace(head, tip, 200_001)
    is_over = points[:, 1] > np.interp(points[:, 0], s.x, s.y, left=np.inf, right=np.inf)
    goes_under = is_over[:-1] & ~is_over[1:] & (points[1:, 0] < s.x[-1])
    point = points[goes_under.argmax()]
    return (float(np.linalg.norm(point - head)), point) if goes_under.any() else None


def reinforced(
    method: str, s: Slices, weight: np.ndarray, c: float, tan_phi: float, pulls: list[Pull]
) -> float:
    """On a circle, or for Janbu and Spencer on any surface, from each slice's own equilibrium."""
    cos, sin = np.cos(s.alpha), np.sin(s.alpha)
    length, held = s.width / cos, [abs(s.x - pull.x).argmin() for pull in pulls]

    def left_over(factor: float, theta: float) -> tuple[float, float]:
        right, up, for_normal = np.zeros_like(cos), -weight, -weight * cos
        for k, pull in zip(held, pulls, strict=True):
            force = pull.force / (factor if pull.is_passive else 1)
            right[k], up[k] = right[k] + force[0], up[k] + force[1]
            for_normal[k] += (force[1] * cos[k] - force[0] * sin[k]) * (not pull.is_passive)
        along, across = right * cos + up * sin, up * cos - right * sin
        if method == "ordinary":
            return 0.0, ((c * length - for_normal * tan_phi) / factor + along).sum()
        tilt = theta - s.alpha
        surplus = (c * length - across * tan_phi) / factor + along
        between = -surplus / (np.cos(tilt) - np.sin(tilt) * tan_phi / factor)
        if method == "bishop":
            return 0.0, (between * cos).sum()
        arms = (s.x - s.x.mean()) * np.sin(theta) - (s.y - s.y.mean()) * np.cos(theta)
        return (between * arms).sum() / s.width.sum(), between.sum()

    if method != "spencer":
        return optimize.brentq(lambda factor: left_over(factor, 0.0)[1], 0.7, 20, xtol=1e-10)
    return optimize.root(lambda both: left_over(*both), [1.5, 0.2], tol=1e-11).x[0]


def ito_matsui(c: float, phi: float, weight: float, diameter: float, s: float, z: float) -> float:
    """The force on one pile in a uniform soil, down to the depth z; phi is in radians."""
    t, n, gap = np.tan(phi), np.tan(np.pi / 4 + phi / 2) ** 2, s - diameter
    g = t * n**0.5 + n - 1
    r, e = (s / gap) ** g, np.exp(diameter / gap * n * t * np.tan(np.pi / 8 + phi / 4))
    first = s * r * (e - 2 * t * n**0.5 - 1) / (n * t) + 2 * gap / n**0.5
    first += s * (r - 1) * (2 * t + 2 * n**0.5 + n**-0.5) / g
    return c * first * z + weight * (s * r * e - gap) / n * z**2 / 2
