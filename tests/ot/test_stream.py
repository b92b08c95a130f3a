import numpy as np
import pytest
import torch

import torchdec as td
from tests.ot.cases import distance, pot, random_problem, threes


@pytest.mark.parametrize(("step", "error"), [("entropic", 0.02), ("projected", 0.05)])
def test_a_stream_approaches_the_barycenter_of_its_source(step, error):
    q, weights, _ = random_problem(3, columns=4)
    grid, chances = td.ot.Grid(4), (weights / weights.sum()).numpy()
    stream = td.ot.StreamingBarycenter(grid, 0.2, step=step)
    for row in np.random.default_rng(0).choice(3, 400, p=chances):
        estimate = stream.update(q[row])
    assert (stream.seen, stream.converged) == (400, True)
    assert float(estimate.sum()) == pytest.approx(1)
    assert distance(estimate, pot(q, grid, 0.2, weights)) < error


def test_pictures_with_empty_bins():
    grid, pictures = td.ot.Grid((8, 8)), threes(4).reshape(4, 8, 8).float()
    stream = td.ot.StreamingBarycenter(grid, 0.03)
    for step in range(60):
        estimate = stream.update(pictures[step % 4])
    assert (estimate.shape, estimate.dtype) == ((8, 8), torch.float32)
    assert distance(estimate.flatten(), pot(threes(4), grid, 0.03)) < 0.1


def test_an_unsolved_plan_is_reported():
    stream = td.ot.StreamingBarycenter(td.ot.Grid((8, 8)), 0.01, max_iterations=2)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        stream.update(threes()[0])
    assert not stream.converged


@pytest.mark.parametrize(("histogram", "message"), [([1, -1], "negative"), ([[1, 1]] * 3, "one histogram")])
def test_bad_histograms_leave_the_stream_as_it_was(histogram, message):
    stream = td.ot.StreamingBarycenter(td.ot.Grid(2), 0.1)
    with pytest.raises(ValueError, match=message):
        stream.update(histogram)
    assert stream.seen == 0
