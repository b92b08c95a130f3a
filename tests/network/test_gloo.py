"""Real processes on loopback, all in one launch of three ranks."""

import os
import tempfile
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import torchdec as td
from tests.commands import assert_same_result
from tests.network.scenario import assert_like_the_simulation, play
from tests.ranks import on_ranks, shared_folder
from tests.run.training import Script
from torchdec.run.config import load_config
from torchdec.run.job import Run


def ranks_rounds():
    return play()


def test_rounds_equal_the_simulations():
    assert_like_the_simulation(on_ranks(ranks_rounds))


def ranks_subgroup():
    group = dist.new_group([1, 2])
    if dist.get_rank() == 0:
        return None
    net = td.Network("path", group=group)
    start = net.replicate(torch.tensor(float(dist.get_rank())))
    return start.item(), net.mix(torch.tensor([10.0 * dist.get_rank()])).item()


def test_a_subgroup_talks_to_its_own_members():
    assert on_ranks(ranks_subgroup) == [None, (1, 15), (1, 15)]


def ranks_carried_bytes():
    carried, post = [], dist.batch_isend_irecv
    net = td.Network("star")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dist, "batch_isend_irecv", lambda ops: carried.extend(ops) or post(ops))
        net.mix([torch.zeros(1, 5), torch.zeros(1, 3).double()])
    return sum(op.tensor.nbytes for op in carried if op.op is dist.isend), net.bytes_sent


def test_bytes_sent_is_what_the_transport_carries():
    carried, counted = zip(*on_ranks(ranks_carried_bytes), strict=True)
    assert set(counted) == {sum(carried)} == {4 * 44}


def ranks_averaged():
    model = torch.nn.BatchNorm1d(1)
    for tensor in (model.weight.detach(), model.running_mean, model.num_batches_tracked):
        tensor.fill_(4 + dist.get_rank())
    return {name: value.item() for name, value in td.Network("ring").averaged(model).state_dict().items()}


def test_the_averaged_model_has_mean_statistics_and_whole_counters():
    for state in on_ranks(ranks_averaged):
        assert (state["weight"], state["running_mean"], state["num_batches_tracked"]) == (5, 5, 4)


def _optimizer(name="NIDS", width=2, dtype=torch.float32, smoothness=1.0):
    x = torch.nn.Parameter(torch.zeros(width, dtype=dtype))
    getattr(td.optim, name)([x], td.Network("ring"), smoothness=smoothness, **_strong(name)).step()


def _strong(name):
    return {"strong_convexity": 0.1} if name == "APAPC" else {}


DISAGREEMENTS = {
    "the graph": lambda odd: td.Network("path" if odd else "ring"),
    "the number of nodes: rank 0 has 6, rank 2 has 7": lambda odd: td.Network("ring", 6 + odd),
    "the method: rank 0 has NIDS, rank 2 has EXTRA": lambda odd: _optimizer("EXTRA" if odd else "NIDS"),
    r"shape of parameter 0: rank 0 has \(2,\), rank 2 has \(3,\)": lambda odd: _optimizer(width=2 + odd),
    "dtype of parameter 0": lambda odd: _optimizer(dtype=torch.float64 if odd else torch.float32),
    "APAPC's tau": lambda odd: _optimizer("APAPC", smoothness=1.0 + odd),
    "sizes and dtypes of a message": lambda odd: td.Network("ring").mix(torch.zeros(1, 2 + odd)),
    "neither a topology nor a file": lambda odd: td.Network("rnig" if odd else "ring"),
    "about l2": lambda odd: Run(load_config(l2=0.1 + odd)),
    r"fewer nodes \(2\) than ranks \(3\)": lambda odd: td.Network("ring", 2),
    "4 nodes on 3 process": lambda odd: td.optim.DGD(
        [torch.ones(1, requires_grad=True)], td.Network("ring", 4), lr=1
    ),
}


def ranks_disagreements():
    messages = {}
    for name, attempt in DISAGREEMENTS.items():
        with pytest.raises(ValueError) as refusal:
            attempt(dist.get_rank() == 2)
        messages[name] = refusal.value
    return messages


@pytest.mark.parametrize("name", DISAGREEMENTS)
def test_every_rank_fails_at_set_up_naming_the_difference(name):
    for messages in on_ranks(ranks_disagreements):
        with pytest.raises(ValueError, match=name):
            raise messages[name]


def ranks_checkpoint():
    """Simulated, then on three ranks, then simulated again."""
    folder = shared_folder()
    if dist.get_rank() == 0:
        Script(group="local").train(5).save(folder / "first")
    dist.barrier()
    Script().load(folder / "first").train(6).save(folder / "second")
    return Script(group="local").load(folder / "second").train(4).weights()


def test_a_checkpoint_resumes_on_another_number_of_ranks():
    torch.testing.assert_close(
        on_ranks(ranks_checkpoint)[0], Script().train(15).weights(), rtol=0, atol=1e-12
    )


SETTINGS = {"nodes": 7, "partition": "quantity", "method": "NIDS", "batch_size": 200, "steps": 40}
SETTINGS |= {"oracle": "two-point", "radius": 0.1}  # so that rows and directions are both drawn


def ranks_run():
    folder = Path(
        td.Network("ring").transport.gather_objects(tempfile.mkdtemp())[0]
    )  # it outlasts the launch
    return Run(load_config(out=str(folder), **SETTINGS)).execute(), folder


def test_a_run_gives_the_same_result_on_ranks_and_can_go_on_alone(tmp_path):
    results, (folder, *_) = zip(*on_ranks(ranks_run), strict=True)
    alone = Run(load_config(out=str(tmp_path / "short"), **SETTINGS)).execute()
    for result in results:
        assert_same_result(result, alone, rel=1e-10)
    assert len(os.listdir(folder / "tensorboard")) == 1  # one writer for the folder
    longer = SETTINGS | {"steps": 60}
    resumed = Run(load_config(out=str(folder), **longer), resume=True).execute()
    unbroken = Run(load_config(out=str(tmp_path / "long"), **longer)).execute()
    assert_same_result(resumed, unbroken, rel=1e-10)
