"""No method diverges with its defaults: a sample of the search in stress.py."""

import pytest

from tests.optim import stress
from torchdec.optim import table

WORK = 1200  # oracle calls for each method, shared out among its runs


@pytest.mark.parametrize("row", table.METHODS, ids=lambda row: row.name)
def test_defaults_do_not_diverge(row):
    """Each graph and each shape that the method accepts comes up, and the pairs differ between methods."""
    graphs, shapes = stress.accepted(row)
    runs, turn, failures = max(len(graphs), len(shapes)), sum(row.name.encode()), {}
    for seed in range(runs):
        graph, shape = graphs[seed % len(graphs)], shapes[(seed + turn) % len(shapes)]
        errors = stress.Trial(row, graph, shape, seed, WORK // runs).run()
        if stress.diverges(row, errors):
            failures[graph, shape, seed] = errors
    assert not failures


@pytest.mark.parametrize(
    ("name", "graph", "shape", "options"),
    [
        ("Mudag", "star", "one stiff node", {"consensus_rounds": 3}),
        ("SaddleSimilarity", "star", "alike", {"consensus_rounds": 5}),
        ("Choco", "torus", "mild", {"compressor": "random-k:10%", "gamma": 0.3}),
        ("EXTRA", "path", "mild", {"smoothness": 0.7}),
    ],
)
def test_settings_that_are_too_bold_are_caught(name, graph, shape, options):
    row = table.find(name)
    if "smoothness" in options:  # as a share of the true one
        true = stress.Instance(stress.network(graph).nodes, shape, 0, saddle=False).constants["smoothness"]
        options = {"smoothness": options["smoothness"] * true}
    assert stress.diverges(row, stress.Trial(row, graph, shape, 0, 170, **options).run())
