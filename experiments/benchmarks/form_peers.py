"""FORM on standard problems beside Pystra (the `peers` extra), and beside plain HL-RF."""

import contextlib
import io
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import slopejax as sj
from slopejax import reliability
from slopejax.probability.distributions import from_normal


def normal(mean: float, std: float) -> sj.Normal:
    return sj.Normal(mean, std=std)


def lognormal(mean: float, std: float) -> sj.Lognormal:
    return sj.Lognormal(mean, std=std)


STANDARD = [normal(0, 1)] * 2
PROBLEMS = {
    "resistance less load": ([normal(200, 20), normal(100, 30)], lambda r, s: r - s),
    "lognormal ratio": ([lognormal(200, 40), lognormal(80, 24)], lambda r, s: r / s - 1),
    "plastic moment": (
        [lognormal(40, 5), lognormal(50, 2.5), sj.Gumbel(1000, std=200)],
        lambda y, z, m: y * z - m,
    ),
    "convex quadratic": (STANDARD, lambda a, b: 0.1 * (a - b) ** 2 - (a + b) / 2**0.5 + 2.5),
    "shifted parabola": (STANDARD, lambda a, b: 4 - b + 0.3 * (a - 1) ** 2),
    "product": ([normal(78064.4, 11709.7), normal(0.0104, 0.00156)], lambda a, b: a * b - 146.14),
    "cubic": ([normal(10, 5), normal(9.9, 5)], lambda a, b: a**3 + b**3 - 18),
    "quartic": ([normal(10, 5)] * 2, lambda a, b: a**4 + 2 * b**4 - 20),
    "gamma and Gumbel": ([sj.Gamma(30, std=5), sj.Gumbel(10, std=3)], lambda r, s: r - s),
    "uniform and normal": ([sj.Uniform(70, 80), normal(50, 8)], lambda r, s: r - s),
    "beta and lognormal": ([sj.Beta(0.6, std=0.1), lognormal(0.25, 0.06)], lambda r, s: r - s),
    "frame mechanism": (
        [lognormal(120, 12)] * 4 + [lognormal(50, 15), lognormal(40, 12)],
        lambda a, b, c, d, h, v: a + 2 * b + 2 * c + d - 5 * h - 5 * v,
    ),
}


def in_normal_space(variables: list, function: Callable) -> Callable:
    return lambda u: function(*map(from_normal, variables, u))


def plain_iteration_converges(g: Callable, dimension: int) -> bool:
    u, evaluate = jnp.zeros(dimension), jax.jit(jax.value_and_grad(g))
    for _ in range(200):
        value, gradient = evaluate(u)
        u, last = (gradient @ u - value) / (gradient @ gradient) * gradient, u
    return bool(jnp.linalg.norm(u - last) < 1e-4)


def pystra_beta(variables: list, function: Callable) -> float:
    import pystra

    model, names = pystra.StochasticModel(), [f"x{k}" for k in range(len(variables))]
    for name, d in zip(names, variables, strict=True):
        moments = (
            ((d.low + d.high) / 2, (d.high - d.low) / 12**0.5)
            if isinstance(d, sj.Uniform)
            else (d.mean, d.std)
        )
        model.addVariable(getattr(pystra, type(d).__name__)(name, *moments))
    options = pystra.AnalysisOptions()
    options.setE1(1e-7)
    options.setE2(1e-5)
    options.setImax(2000)
    options.ffdpara = 1e6
    limit_state = pystra.LimitState(lambda **x: function(*(x[name] for name in names)))
    form = pystra.Form(model, limit_state, options)
    with contextlib.redirect_stdout(io.StringIO()):
        form.run()
    return float(np.squeeze(form.getBeta()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("problem                slopejax  Pystra    difference  steps  plain HL-RF")
    for name, (variables, function) in PROBLEMS.items():
        g = in_normal_space(variables, function)
        ours, theirs = reliability.form(g, len(variables)), pystra_beta(variables, function)
        plain = "converges" if plain_iteration_converges(g, len(variables)) else "cycles"
        print(
            f"{name:<22} {ours.beta:.5f}   {theirs:.5f}   {ours.beta - theirs:+.1e}    "
            f"{ours.steps:<5}  {plain}"
        )
