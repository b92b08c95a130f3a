"""Runs in OTT-JAX's environment: PROBLEM.npz. Prints the seconds and error of its fastest form."""

import json
import statistics
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from ott.geometry.geometry import Geometry
from ott.geometry.grid import Grid
from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
from ott.solvers.linear.discrete_barycenter import FixedBarycenter

jax.config.update("jax_enable_x64", True)
given = np.load(sys.argv[1])
reg, accuracy = float(given["reg"]), float(given["accuracy"])
histograms, exact = jnp.asarray(given["images"].reshape(len(given["images"]), -1)), given["exact"].ravel()
GEOMETRIES = {
    "grid": Grid(grid_size=given["images"].shape[1:], epsilon=reg),
    "dense cost": Geometry(jnp.asarray(given["cost"]), epsilon=reg),
}


@jax.jit
def solve(geometry, threshold):
    # Its log-domain mode takes the same iterations, and does more work in each.
    solver = FixedBarycenter(threshold=threshold, lse_mode=False, max_iterations=20_000)
    return solver(FixedBarycenterProblem(geometry, histograms), jnp.zeros_like(histograms)).histogram


def timed(geometry, threshold):
    started = time.perf_counter()
    error = float(np.abs(solve(geometry, threshold) - exact).sum())
    return time.perf_counter() - started, error


arrived = []
for name, geometry in GEOMETRIES.items():
    threshold = 2 * accuracy
    for _ in range(4):  # the first call compiles
        if (error := timed(geometry, threshold)[1]) <= accuracy:
            arrived.append((statistics.median(timed(geometry, threshold)[0] for _ in range(3)), name, error))
            break
        threshold *= 0.85 * accuracy / error
if not arrived:
    sys.exit(f"OTT-JAX does not reach {accuracy:g} at reg = {reg:g}")
print(json.dumps(min(arrived)))
