"""What one rank can show: refusals, schedulers, saves and the handover."""

import copy
from functools import partial
from pathlib import Path

import networkx as nx
import pytest
import torch
import torch.distributed as dist
from opacus import PrivacyEngine
from torch import nn, optim
from torch.optim import lr_scheduler as schedules
from torch.testing import assert_close
from torch.testing._internal.distributed.fake_pg import FakeStore
from torch.utils.data import DataLoader, TensorDataset

import torchdec as td
from torchdec.integrations.nodes import Nodes
from torchdec.network.elastic import graph
from torchdec.optim.deep import handover
from torchdec.topology.resolve import resolve

STORED = Path(__file__).parents[1] / "stored" / "format-3" / "elastic"
ROWS = TensorDataset(torch.zeros(8, 2))


def build(elastic=True, **options):
    torch.manual_seed(0)
    net, model = td.Network("ring", elastic=elastic), nn.Linear(2, 2)
    return net, model, td.optim.Gossip(optim.Adam(model.parameters(), 0.1), net, **options)


def train(model, opt, steps, scheduler=None):
    rates = []
    for _ in opt.until(steps, scheduler):
        opt.zero_grad()
        model(torch.ones(2)).square().sum().backward()
        opt.step()
        rates.append(opt.param_groups[0]["lr"])
    return rates


def sgd(**group):
    return optim.SGD(
        [{"params": [nn.Parameter(torch.ones(1))], **group}, {"params": nn.Linear(1, 1).bias}], 0.1
    )


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda net: td.optim.Gossip(sgd(), net, stream=True), "agree on a fragment"),
        (lambda net: td.optim.Gossip(sgd(), net, outer_momentum=0.5), "uneven length"),
        (lambda net: td.optim.Gossip(sgd(), net, period="auto"), "give a number"),
        (lambda net: td.optim.Gossip(sgd(), net, tolerate=1), "one by one"),
        (lambda net: td.optim.Gossip(sgd(personal=True), net), "share all parameters"),
        (lambda net: [td.optim.Gossip(sgd(), net) for _ in "ab"], "use parameter groups"),
        (lambda net: td.optim.Gossip(sgd(), net).add_param_group({"params": []}), "before Gossip is built"),
        (lambda net: td.optim.FedAvg(sgd(), net), "FedAvg cannot .* use td.optim.Gossip"),
        (lambda net: td.optim.EXTRA(nn.Linear(1, 1).parameters(), net, lr=0.1), "use td.optim.Gossip"),
        (lambda net: td.Replicas(nn.Linear(1, 1), net), "use a plain model"),
        (lambda net: td.data.NodeLoader(ROWS, net, poisson=True), "forgets the privacy"),
        (lambda net: Nodes(net, None), "loop over opt.until"),
        (lambda net: net.average(torch.ones(1)), "make it after the loop"),
        (lambda net: net.averaged(nn.Linear(1, 1)), "make it after the loop"),
        (lambda net: td.Network("ring", 4, elastic=True), "one node in each process"),
        (lambda net: td.Network("ring", group="local", elastic=True), "leave out group"),
        (lambda net: td.Network("ring", timeout=0.1, elastic=True), "at least 1 s"),
    ],
)
def test_what_cannot_work_is_refused_at_set_up(make, reason):
    with pytest.raises(ValueError, match=reason):
        make(td.Network("ring", elastic=True))


@pytest.mark.filterwarnings("ignore:Secure RNG")
def test_so_is_opacus():
    _, model, opt = build()
    given = {"module": model, "optimizer": opt, "data_loader": DataLoader(ROWS, 2)}
    PrivacyEngine().make_private(**given, noise_multiplier=1, max_grad_norm=1)
    with pytest.raises(ValueError, match=r"Opacus .* forgets the privacy"):
        opt.until(1)


def test_so_is_a_process_group():
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=2)
    try:
        with pytest.raises(ValueError, match="no other network, DDP, FSDP2"):
            td.Network("ring", elastic=True)
    finally:
        dist.destroy_process_group()


@pytest.mark.parametrize(
    ("topology", "options", "reason"),
    [
        ("server", {}, "no server"),
        ("directed-ring", {}, "use an undirected graph"),
        ("ring", {"drop": 0.1}, "leave out drop"),
        ("random-matching", {}, "use a fixed graph"),
        ("ring", {"weights": "laplacian"}, "leave out weights"),
        (torch.full((4, 4), 0.25), {}, "pass a graph"),
    ],
)
def test_so_are_graphs(topology, options, reason):
    with pytest.raises(ValueError, match=reason):
        graph.check(resolve(topology, 4, **options), 4, topology)
    for good in ("one-peer-exponential", "one-peer-ring", "hierarchical:host_size=2", nx.path_graph(4)):
        graph.check(resolve(good, 4), 4, good)


def test_mistakes_in_the_loop_are_named():
    net, model, opt = build()
    with pytest.raises(RuntimeError, match=r"for step in opt\.until"):
        opt.step()
    for _ in opt.until(2):
        opt.step()
        for call in (partial(net.averaged, model), partial(net.gather, torch.ones(1))):
            with pytest.raises(RuntimeError, match="share no step"):
                call()
        for call in (opt.restart, partial(opt.load_state_dict, opt.state_dict())):
            with pytest.raises(ValueError, match="in mid-run"):
                call()
    with pytest.raises(RuntimeError, match=r"call opt\.step"):
        list(opt.until(3))
    with pytest.raises(ValueError, match="follows a metric"):
        opt.until(3, schedules.ReduceLROnPlateau(opt))
    scheduler = schedules.StepLR(opt, 1)
    with pytest.warns(UserWarning, match="falls behind") as said:
        opt.until(3)
    assert said[0].filename == __file__
    with pytest.raises(RuntimeError, match=r"remove scheduler\.step"):
        for _ in opt.until(9, scheduler):
            opt.step(), scheduler.step()
    assert_close(net.averaged(model).weight, model.weight)
    with pytest.raises(RuntimeError, match="after the last loop"):
        opt.until(20)


SCHEDULERS = {
    "cosine": lambda opt: schedules.CosineAnnealingLR(opt, 12),
    "cycle": lambda opt: schedules.OneCycleLR(opt, 0.1, 12),
    "restarts": lambda opt: schedules.CosineAnnealingWarmRestarts(opt, 5),
    "chained": lambda opt: schedules.ChainedScheduler([schedules.LinearLR(opt), schedules.StepLR(opt, 3)]),
    "sequential": lambda opt: schedules.SequentialLR(
        opt, [schedules.LinearLR(opt), schedules.StepLR(opt, 2)], [4]
    ),
}


@pytest.mark.parametrize("elastic", [True, False])
@pytest.mark.parametrize("saved", [True, False], ids=["scheduler saved", "scheduler replayed"])
@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_resumed_loop_is_torchs_own(name, saved, elastic, tmp_path):
    _, plain, wrapped = build()
    scheduler, rates = SCHEDULERS[name](bare := wrapped.optimizer), []
    for _ in range(12):
        bare.zero_grad()
        plain(torch.ones(2)).square().sum().backward()
        bare.step()
        rates.append(bare.param_groups[0]["lr"])
        scheduler.step()
    seen = []
    for stop in (5, 12):
        net, model, opt = build(elastic)
        scheduler = SCHEDULERS[name](opt)
        parts = {"model": model, "optimizer": opt} | ({"scheduler": scheduler} if saved else {})
        if seen:
            assert td.load(tmp_path / "save", net, **parts) == {"note": "kept"}
        seen += train(model, opt, stop - 2, scheduler) + train(model, opt, stop, scheduler)
        td.save(tmp_path / "save", net, **parts, note="kept")
    assert seen == pytest.approx(rates)
    assert_close(model.weight, plain.weight)


def test_the_newest_whole_save_of_any_rank_is_loaded(tmp_path):
    net, model, opt = build()
    weights = {}
    for rank, step in [(1, 2), (0, 3), (1, 4), (2, 6)]:
        train(model, opt, step)
        net.transport.rank, weights[step] = rank, model.weight.detach().clone()
        td.save(tmp_path / "save", net, model=model, optimizer=opt)
        net.transport.rank = 0
    assert [path.name for path in tmp_path.iterdir()] == ["save"] and len(list(tmp_path.glob("*/*"))) == 4
    net, model, opt = build(elastic=False)
    td.load(tmp_path / "save", net, model=model, optimizer=opt)
    assert opt.steps == 6 and torch.equal(model.weight, weights[6])
    next(tmp_path.glob("save/rank-2*")).write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="rank-2.* is damaged"):
        td.load(tmp_path / "save", net, model=model, optimizer=opt)
    assert opt.steps == 4 and torch.equal(model.weight, weights[4])


def test_a_first_save_that_fails_leaves_no_folder_to_resume_from(tmp_path):
    net, _, opt = build()
    with pytest.raises(TypeError, match="only tensors and plain data"):
        td.save(tmp_path / "save", net, optimizer=opt, folder=Path())
    assert not list(tmp_path.iterdir())


def test_an_elastic_job_goes_on_from_a_synchronous_ones_checkpoint(tmp_path):
    (before, saved, first), (net, model, opt) = build(False, track=True, overlap=True), build(track=True)
    train(saved, first, 3)
    td.save(tmp_path, before, model=saved, optimizer=first)
    td.load(tmp_path, net, model=model, optimizer=opt)
    assert len(train(model, opt, 6)) == len(train(saved, first, 6)) == 3
    assert_close(model.weight, saved.weight)


def test_the_stored_save_of_an_elastic_job_goes_on_as_an_unbroken_run():
    (_, unbroken, first), (net, model, opt) = build(), build()
    td.load(STORED, net, model=model, optimizer=opt)
    assert opt.steps == 3
    train(unbroken, first, 6), train(model, opt, 6)
    assert_close(model.weight, unbroken.weight)


class Counting(optim.Optimizer):
    """Its state is in its groups too, and in other dtypes than the parameters'."""

    def __init__(self, params):
        super().__init__(params, {"k": 0})

    def step(self, closure):
        closure()
        for group in self.param_groups:
            group["k"] += 1
            for p in group["params"]:
                state = self.state[p]
                state["sum"] = state.get("sum", 0) + p.grad.double() / 3
                state["name"] = "text"
                p.data -= state["sum"].float() / group["k"] ** 2 / 100


def eight_bit(params):
    return pytest.importorskip("torchao.optim").AdamW8bit(params)


@pytest.mark.parametrize(
    "make",
    [
        partial(optim.AdamW, fused=True),
        partial(optim.LBFGS, max_iter=2),
        optim.Adafactor,
        Counting,
        eight_bit,
    ],
)
@torch.compiler.set_stance("force_eager")
def test_after_a_handover_any_optimizer_steps_as_its_donor_does(make):
    def step(model, opt):
        def closure():
            opt.zero_grad()
            (loss := model(torch.linspace(0, 1, 64 * 9).view(1, 64, 3, 3)).sin().sum()).backward()
            return loss

        opt.step(closure)

    models = [nn.Conv2d(64, 16, 2).to(memory_format=torch.channels_last) for _ in "ab"]
    if make is eight_bit or getattr(make, "func", None) is optim.LBFGS:  # which take no other layout
        models = [model.to(memory_format=torch.contiguous_format) for model in models]
    donor, taker = pairs = [(model, make(model.parameters())) for model in models]
    step(*donor), step(*donor)
    handover.check(donor[1])
    given, before = handover.give(donor[1]), copy.deepcopy(models[0].weight)
    step(*donor)
    handover.take(taker[1], given, scheduled=False)
    assert torch.equal(models[1].weight, before)
    for pair in (taker, *pairs):
        step(*pair)
    assert torch.equal(models[1].weight, models[0].weight)


def test_a_state_that_only_pickle_could_carry_is_refused():
    with pytest.raises(TypeError, match=r"without pickle.*convert the function"):
        td.optim.Gossip(sgd(rule=lambda: 1), td.Network("ring", elastic=True))
