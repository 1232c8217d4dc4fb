"""Inclined loads, and the record of an earthquake."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from slopejax.model.model import Model
from slopejax.model.outline import at_means, ground_and_base
from slopejax.model.parts import Seismic, is_inclined
from slopejax.pytree import is_traced

_STRONGEST = 5.0  # g


def record_faults(path: str, seismic: Seismic) -> Iterator[str]:
    if seismic.record is None or is_traced(seismic.record):
        return
    times, accelerations = np.asarray(seismic.record).T
    if (is_back := np.diff(times) < 0).any():
        k = int(is_back.argmax()) + 1
        yield (
            f"{path}.record.{k} has the time {times[k]:g}, before the one above it; give time and "
            "then acceleration, in order of time"
        )
    elif times[0] == times[-1]:
        yield f"{path}.record starts and ends at the time {times[0]:g}; give it a duration"
    elif (peak := abs(accelerations).max()) > _STRONGEST:
        yield f"{path}.record reaches {peak:g} g; give accelerations in g, so divide m/s2 by 9.81"


def footing_faults(model: Any) -> Iterator[str]:
    lines = [
        (k, own) for k, own in enumerate(model.loads) if own.force is not None and is_inclined(own)
    ]
    if not lines or is_traced((ground := ground_and_base(model)[0], [own.x for _, own in lines])):
        return
    run, rise = np.diff(ground, axis=0).T
    near = 1e-4 * np.ptp(ground[:, 0])
    faces = np.asarray(ground)[1:, 0][(run < near) & (abs(rise) > 10 * near)]
    for k, load in lines:
        if (abs(faces - (x := float(at_means(load.x)))) < near).any():
            yield (
                f"loads.{k}.x = {x:g} is on a vertical face, so the height of this inclined load "
                "is unknown; give the face a slight batter, and x where the load meets it"
            )


def load_warnings(model: Model) -> Iterator[str]:
    for k, load in enumerate(model.loads):
        angle = at_means(load.direction)
        if is_inclined(load) and not isinstance(angle, str) and np.sin(np.radians(angle)) > 0.7:
            yield f"loads.{k}.direction = {angle:g} points upward; straight down is -90"
    record: Any = model.seismic and model.seismic.record
    if record is not None and (peak := abs(record[:, 1]).max()) > 1.5:
        yield f"seismic.record reaches {peak:g} g, which is rare; check that it is not in m/s2"
