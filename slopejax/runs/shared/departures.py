"""Where the soil matters: how far each field is from its median when the slope fails."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from slopejax.model.paths import variables
from slopejax.numerics import Number, float_type
from slopejax.probability import fields
from slopejax.runs.shared.fields import on_a_level_mesh
from slopejax.runs.shared.job import Job
from slopejax.runtime.compiling import UNOPTIMISED, Kernel
from slopejax.sampling.meshes import meshed
from slopejax.study.problem import Problem
from slopejax.study.results import Finding
from slopejax.study.slope import Slope
from slopejax.uncertainty.values import normals_by_path


@partial(Kernel, options=UNOPTIMISED)
def normals_on_nodes(problem: Problem, u: Array) -> dict[str, Array]:
    """Each field's standard normal, at the first of two points u less that at the second."""
    joint = Slope(problem).joint
    normals = normals_by_path(joint, u.T)
    return {
        path: -jnp.diff(fields.on_nodes(basis, normals[path])).reshape(basis.nodes)
        for path, basis in joint.bases.items()
    }


def departures(job: Job, u: Number) -> Finding:
    """From the mean u of failure, or the design point. In standard deviations."""
    space = job.problem.random_space
    if not space.fields:
        return Finding()
    fields_of, points = meshed(job.problem), np.stack([u, 0 * u]).astype(float_type())
    found = jax.device_get(normals_on_nodes(fields_of.problem, fields_of.laid_out(points)))
    box: Any = fields_of.box
    arrays = {"departure_paths": np.array(list(found)), "departure_box": box + job.origin}
    meshes: Any = dict(zip(variables(job.study.model), space.expansions, strict=True))
    for k, (path, values) in enumerate(found.items()):
        across, up = meshes[path].nodes
        arrays[f"departure_{k}"] = on_a_level_mesh(job, path, values[:across, :up], box)
    return Finding(arrays=arrays)
