import pytest
import torch

import torchdec as td
from tests.optim.cases.federated import scaffold_rounds
from tests.optim.harness import Rig


def test_is_exact_in_the_reference_rounds():
    assert scaffold_rounds() == pytest.approx(111, rel=0.01)
    assert 225 / 1.2 <= scaffold_rounds(clients=5) <= 239 * 1.2


def test_the_servers_control_stays_the_clients_mean_and_idle_clients_keep_theirs():
    rig = Rig("Scaffold", td.Network("server", 7), local_steps=4, clients=2).run(4)
    for _ in range(8):
        before, active = rig.opt.state_dict()["by_node"]["C"], rig.opt.active_nodes
        state = rig.run(4).opt.state_dict()
        controls = state["by_node"]["C"]
        assert (controls != before).any(1).nonzero()[:, 0].tolist() == active.tolist()
        torch.testing.assert_close(state["shared"]["server"][1], controls.mean(0))
    assert rig.net.bytes_sent == 9 * 2 * 4 * 6 * 8  # rounds, clients, vectors up and down, entries, bytes


def test_needs_no_gradient_from_idle_clients():
    everyone, sampled = (Rig("Scaffold", td.Network("server", 7), split=True, clients=3) for _ in range(2))
    for _ in range(25):
        sampled.closure()
        for p in sampled.params:
            nodes = sampled.opt.active_nodes
            p.grad = torch.zeros_like(p).index_copy(0, nodes, p.grad[nodes]).to_sparse(1)
        sampled.opt.step()
    assert torch.equal(sampled.answer(), everyone.run(25).answer())
