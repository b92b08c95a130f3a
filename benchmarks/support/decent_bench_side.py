"""Runs in decent-bench's environment: PROBLEM.npz METHOD STEP_SIZE STEPS, and prints the time and answer."""

import json
import sys
import time

import networkx as nx
import numpy as np
from decent_array import interoperability as arrays
from decent_bench.agents import Agent
from decent_bench.algorithms import p2p
from decent_bench.costs import L2RegularizerCost, LogisticRegressionCost
from decent_bench.networks import P2PNetwork

problem, method, step_size, steps = np.load(sys.argv[1]), sys.argv[2], float(sys.argv[3]), int(sys.argv[4])
arrays.set_backend("numpy")


def agent(features, labels):
    # Its cost wants both classes in a shard. Negating a row and flipping its label leaves the loss as it is.
    if len(set(labels)) == 1:
        features[0], labels[0] = -features[0], 1 - labels[0]
    rows = [(arrays.from_numpy(a), arrays.from_numpy(b[None])) for a, b in zip(features, labels, strict=True)]
    cost = LogisticRegressionCost(rows) + float(problem["l2"]) * L2RegularizerCost((features.shape[1],))
    return Agent(cost, state_snapshot_period=steps)  # no monitoring, in its favour


agents = list(map(agent, problem["features"], problem["labels"]))
network = P2PNetwork(nx.cycle_graph(len(agents)), agents)
algorithm = getattr(p2p, method)(step_size=step_size)
algorithm.run(network, 2)  # set-up and the first, cheaper iteration stay out of the time
started = time.perf_counter()
algorithm.run(network, steps, start_iteration=2)
seconds = (time.perf_counter() - started) / (steps - 2)
print(json.dumps({"per_step": seconds, "x": [arrays.to_numpy(each.x).tolist() for each in agents]}))
