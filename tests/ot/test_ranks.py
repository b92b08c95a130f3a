"""Three real processes hold five nodes and nine measures, and must do what one process does."""

import json
import os
import tempfile

import numpy as np
import pytest
import torch

import torchdec as td
from tests.commands import invoke
from tests.ot.cases import distance, random_problem, reference
from tests.ranks import on_ranks

OWNERS = torch.tensor([0, 0, 1, 2, 2, 2, 3, 4, 4])
SETTINGS = {
    "ring": ({"topology": "ring"}, {}),
    "neighbours only": ({"topology": "path"}, {"neighbours_only": True}),
    "server": ({"topology": "server"}, {}),
    "dropped links": ({"topology": "ring", "drop": 0.3}, {}),
    "sampled": ({"topology": "ring"}, {"solver": "sampled-saa"}),
}


def solved(setting):
    network, options = SETTINGS[setting]
    net = td.Network(nodes=5, **network)
    q, weights, cost = random_problem(9, batch=(2,))
    held = torch.isin(OWNERS, torch.tensor(net.local_nodes))
    inputs = [x.requires_grad_("solver" not in options) for x in (q[:, held], weights[:, held], cost)]
    layer = td.nn.WassersteinBarycenter(
        cost, 0.2, network=net, owners=OWNERS[held], tol=0, max_rounds=40, **options
    )
    p = layer(*inputs[:2])
    grads = torch.autograd.grad(p.square().sum(), inputs) if p.requires_grad else ()
    return held, p.detach(), layer.result.history, net.state_dict(), grads


def ranks_solved():
    return {setting: solved(setting) for setting in SETTINGS}


@pytest.mark.parametrize("setting", SETTINGS)
def test_ranks_match_one_process(setting):
    _, expected, history, counters, grads = solved(setting)
    for held, p, own_history, own_counters, own_grads in (rank[setting] for rank in on_ranks(ranks_solved)):
        torch.testing.assert_close(p, expected, rtol=0, atol=1e-12)
        torch.testing.assert_close(own_history, history, rtol=0, atol=1e-12)
        assert own_counters == counters
        shares = grads and (grads[0][:, held], grads[1][:, held], grads[2])
        torch.testing.assert_close(own_grads, shares, rtol=0, atol=1e-11)


def ranks_bad_input():
    net, messages = td.Network("ring"), []
    odd = net.transport.rank == 1
    for change in (
        {"histograms": [[1, -1]]},
        {"reg": 0.2},
        {"weights": [0]},
        {"histograms": torch.ones(1, 2)},
    ):
        arguments = {"histograms": [[1, 2]], "cost": td.ot.Grid(2), "reg": 0.1, **(change if odd else {})}
        with pytest.raises(ValueError) as caught:
            td.barycenter(**arguments, network=net)
        messages.append(str(caught.value))
    return messages


def test_one_ranks_bad_input_fails_on_all():
    causes = "negative entries", "disagree about reg", "node 1's weights", "disagree about the dtype"
    for messages in on_ranks(ranks_bad_input):
        assert all(cause in message for cause, message in zip(causes, messages, strict=True)), messages


def ranks_command():
    with tempfile.TemporaryDirectory() as folder:
        done = invoke("barycenter", "--reg", 0.01, "--tol", 1e-8, "--out", folder, "--json")
        written = np.load(f"{folder}/barycenter.npy") if os.listdir(folder) else None
    return done.exit_code, done.stdout, written


def test_the_command_spreads_out_and_rank_0_alone_speaks_and_writes():
    (status, printed, written), *others = on_ranks(ranks_command)
    result = json.loads(printed)
    assert (status, result["nodes"], result["converged"]) == (0, 3, True)
    assert result["bytes_sent"] == result["rounds"] * 6 * 64 * 8
    assert distance(torch.from_numpy(written).flatten(), reference("threes")) < 1e-6
    assert others == [(0, "", None)] * 2
