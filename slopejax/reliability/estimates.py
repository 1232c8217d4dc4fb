"""A sampled failure probability with its 95% interval."""

import math
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """`beta` and `pf_cov` are None where no sample, or every sample, failed."""

    pf: float
    pf_interval: tuple[float, float]
    pf_cov: float | None
    samples: int
    evaluations: int

    @property
    def beta(self) -> float | None:
        from scipy.special import ndtri

        return -float(ndtri(self.pf)) if 0 < self.pf < 1 else None


def student(degrees_of_freedom: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 0.975))


def binomial(failures: int, samples: int) -> Estimate:
    """The exact interval of Clopper and Pearson."""
    from scipy.special import betaincinv

    safe, pf = samples - failures, failures / samples
    low = float(betaincinv(failures, safe + 1, 0.025)) if failures else 0.0
    high = float(betaincinv(failures + 1, safe, 0.975)) if safe else 1.0
    cov = math.sqrt((1 - pf) / failures) if failures and safe else None
    return Estimate(pf, (low, high), cov, samples, samples)


def counted(failed: np.ndarray, replicates: np.ndarray | None) -> Estimate:
    """Monte Carlo's estimate. Stratified points get their error from independent replicates.

    With few replicates or few failures that error is itself unreliable, and the binomial interval,
    which stratification can only make cautious, stands.
    """
    failures = int(failed.sum())
    plain = binomial(failures, len(failed))
    if replicates is None or min(failures, len(failed) - failures) < 100:
        return plain
    sizes = np.bincount(replicates)
    if len(sizes) < 8:
        return plain
    deviations = np.bincount(replicates, weights=failed) - plain.pf * sizes
    # Whole counts can agree by chance; rounding alone gives each a variance of 1/12.
    variance = max(np.sum(deviations**2) / (len(sizes) - 1), 1 / 12) * len(sizes)
    error = math.sqrt(variance) / len(failed)
    reach = student(len(sizes) - 1) * error
    interval = max(plain.pf - reach, 0.0), min(plain.pf + reach, 1.0)
    return plain._replace(pf_interval=interval, pf_cov=error / plain.pf)
