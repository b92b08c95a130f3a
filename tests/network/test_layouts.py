"""The network beside torch's own parts, on four gloo ranks: two hosts of two, where that matters."""

import functools
import shutil
import warnings
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_optimizer_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torchdec as td
from tests.optim.deep.models import vector
from tests.ranks import ROOT, on_ranks, shared_folder
from torchdec.run import manifest

on_four = partial(on_ranks, ranks=4)
close = partial(assert_close, rtol=0, atol=1e-12)
X = torch.randn(5, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
ADAMW = partial(torch.optim.AdamW, lr=0.02)
METHODS = {
    "gossip": ("one-peer-exponential", partial(td.optim.Gossip, overlap=True)),
    "tracking": ("one-peer-exponential", partial(td.optim.Gossip, overlap=True, track=True)),
    "diloco": ("server", partial(td.optim.FedAvg, local_steps=2, server_optimizer="nesterov")),
    "fedprox": ("server", partial(td.optim.FedAvg, local_steps=2, clients=1, proximal=0.5)),
}
LAYOUTS = ("fsdp", "ddp", "zero")


STREAMED = partial(td.optim.Gossip, stream=True, period=3, outer_momentum=0.7, wire_dtype=torch.int8)


@functools.cache
def mesh():
    return init_device_mesh("cpu", (2, 2), mesh_dim_names=("replicate", "shard"))


def module(seed=0):
    """Cut in two, its shards are uneven, and the last layer's second shard is empty."""
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)).double()


def loss(model, rank, step):
    x = torch.randn(6, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(100 * step + rank))
    return (model(x) - x[:, :1] - rank).square().mean()


class Job:
    """A host is a node. With no layout, the job is simulated, and each host's two batches are pooled."""

    def __init__(self, layout, method):
        graph, wrap = METHODS.get(method, method)
        self.layout, self.model, inner, host = layout, module(), ADAMW, mesh().get_group("shard")
        self.net = td.Network(
            graph, 2, group=mesh().get_group("replicate") if layout else "local", timeout=300
        )
        if layout == "fsdp":
            fully_shard(self.model[2], mesh=mesh()["shard"])
            fully_shard(self.model, mesh=mesh()["shard"])
        elif layout:
            self.model = DistributedDataParallel(self.model, process_group=host)
        if layout == "zero":
            inner = partial(
                ZeroRedundancyOptimizer, optimizer_class=torch.optim.AdamW, process_group=host, lr=0.02
            )
        self.params = [p if layout else self.net.replicate(p) for p in self.model.parameters()]
        self.opt = wrap(inner(self.params), self.net)

    def train(self, steps):
        for _ in range(steps):
            self.opt.zero_grad()
            if self.layout:
                loss(self.model, dist.get_rank(), self.opt.steps).backward()
            else:
                (
                    sum(loss(partial(self._node, rank // 2), rank, self.opt.steps) for rank in range(4)) / 2
                ).backward()
            self.opt.step()
        return self

    def weights(self):
        if not self.layout:
            return vector(p[dist.get_rank() // 2] for p in self.params)
        return vector(p.full_tensor() if self.layout == "fsdp" else p for p in self.model.parameters())

    def save(self, folder):
        td.save(folder, self.net, model=self.model, optimizer=self.opt)
        return self

    def load(self, folder):
        td.load(folder, self.net, model=self.model, optimizer=self.opt)
        return self

    def _node(self, node, x):
        names = dict(self.model.named_parameters())
        return torch.func.functional_call(
            self.model, {n: p[node] for n, p in zip(names, self.params, strict=True)}, x
        )


def ranks_hosts():
    results = {}
    for layout, method in ((layout, method) for layout in LAYOUTS for method in METHODS):
        with warnings.catch_warnings(action="error", category=UserWarning):
            job = Job(layout, method).train(3).save(folder := shared_folder())
            dist.barrier()
            jobs = job.train(4), Job(layout, method).load(folder).train(4), Job(None, method).train(7)
        results[layout, method] = [each.weights() for each in jobs]
    return results


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_hosts_train_as_two_nodes_would_and_resume_from_one_folder(layout, method):
    for results in on_four(ranks_hosts):
        unbroken, resumed, simulated = results[layout, method]
        close(unbroken, simulated)
        assert torch.equal(resumed, unbroken)


def ranks_streaming():
    results = {}
    for layout in LAYOUTS:
        job = Job(layout, ("ring", STREAMED)).train(4).save(folder := shared_folder())
        dist.barrier()
        resumed, auto = Job(layout, ("ring", STREAMED)).load(folder), partial(STREAMED, period="auto")
        with mock.patch("torchdec.optim.deep.pace.choose", return_value=2 + dist.get_rank() % 2):
            period = Job(layout, ("ring", auto)).train(10).opt.period
        exact = Job(layout, ("ring", partial(STREAMED, period=1, wire_dtype=None))).train(6).weights()
        results[layout] = job.train(4).weights(), resumed.train(4).weights(), exact, period
    simulated = (STREAMED, 8), (partial(STREAMED, period=1, wire_dtype=None), 6)
    return results, *(Job(None, ("ring", wrap)).train(steps).weights() for wrap, steps in simulated)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_hosts_stream_and_resume_and_all_of_a_hosts_ranks_choose_one_period(layout):
    for results, simulated, simulated_exact in on_four(ranks_streaming):
        unbroken, resumed, exact, period = results[layout]
        assert torch.equal(resumed, unbroken) and period == 3
        close(exact, simulated_exact)
        if layout != "fsdp":  # where each rank cuts its own shard into fragments
            close(unbroken, simulated)


def ranks_stored_groups():
    stored = Job("fsdp", "gossip").load(ROOT / "tests" / "stored" / "format-2" / "script")
    return stored.train(4).weights(), Job(None, "gossip").train(7).weights()


def test_a_stored_folder_of_subgroups_resumes():
    for resumed, simulated in on_four(ranks_stored_groups):
        close(resumed, simulated)


def ranks_mean_of_hosts():
    results = []
    for layout in ("fsdp", "ddp"):
        job = Job(layout, "gossip").train(3)
        own = job.weights()
        with torch.no_grad():
            job.model(X)  # FSDP2's root now shows a copy of the whole
            with job.net.averaging(job.model):
                inside = job.model(X)
            copy = job.net.averaged(job.model)
        assert torch.equal(job.weights(), own) and list(copy.state_dict()) == list(job.model.state_dict())
        if dist.get_rank() == 0:  # the copy needs no other rank
            copy(X).sum().backward()
        results.append((own, inside, copy(X), job.train(1).weights(), Job(None, "gossip").train(4).weights()))
    return results


@pytest.mark.parametrize("layout", [0, 1], ids=["fsdp", "ddp"])
def test_the_mean_of_hosts_is_shown_and_copied_without_disturbing_them(layout):
    results = [each[layout] for each in on_four(ranks_mean_of_hosts)]
    nn.utils.vector_to_parameters(sum(own for own, *_ in results) / 4, (mean := module()).parameters())
    for _, inside, copied, after, simulated in results:
        close((inside, copied, after), (mean(X), mean(X), simulated))


def ranks_kill_between_groups():
    """The group of the second shards never gets to its second save, twice over."""
    results, first = [], mesh().get_local_rank("shard") == 0
    for layout in LAYOUTS:
        job, steps = Job(layout, "gossip").train(2).save(folder := shared_folder()), []
        for more in (3, 1):
            job.train(more)
            if first:
                job.save(folder)
            dist.barrier()
            steps.append((job := Job(layout, "gossip").load(folder)).opt.steps)
        job.train(7 - job.opt.steps).save(folder)
        dist.barrier()
        results.append((steps, job.weights(), len(list(folder.glob("groups/*")))))
    return results, Job(None, "gossip").train(7).weights()


def test_a_kill_between_the_groups_saves_leaves_a_moment_that_all_have():
    for results, simulated in on_four(ranks_kill_between_groups):
        assert [steps for steps, _, _ in results] == [[2, 2], [5, 6], [2, 2]]  # DDP's groups hold copies
        for _, weights, moments in results:
            close(weights, simulated)
            assert moments == 1


def ranks_groups_in_one_folder():
    folder, rank, found = shared_folder(), dist.get_rank(), []
    for group in (mesh().get_group("replicate"), "local"):
        net, x = td.Network("complete", group=group), nn.Parameter(torch.tensor([float(rank)]))
        for turn in range(2):
            if rank % 2 == turn:
                td.save(folder, net, x=x)
            dist.barrier()
            if rank % 2 > turn:
                with pytest.raises(OSError, match=r"no checkpoint of the ranks.*name its own folder"):
                    td.load(folder, net, x=x)
            dist.barrier()
        x.data.fill_(-1)
        td.load(folder, net, x=x)
        found.append(x.item())
    td.load(
        next(folder.glob("groups/*/ranks-1-3")),
        td.Network("complete", 2, group=mesh().get_group("replicate")),
        x=x,
    )
    return found, x.item()


def test_groups_never_answer_for_one_another_unless_named():
    assert on_four(ranks_groups_in_one_folder) == [([rank, rank], rank | 1) for rank in range(4)]


def ranks_separate_disks():
    net, root, rank = td.Network("ring"), shared_folder(), dist.get_rank()
    folder, x, found = root / f"host-{rank // 2}", nn.Parameter(torch.zeros(1)), []

    def save(value):
        x.data.fill_(value + rank)
        td.save(folder, net, x=x)

    save(10)
    for value, lagging in (
        (20, (0, 1)),
        (30, (1,)),
        (40, (0,)),
    ):  # the hosts that a kill stops before the rename
        with mock.patch.multiple(manifest, _accept=mock.DEFAULT, remove_files=mock.DEFAULT) as killed:
            if rank // 2 not in lagging:
                killed["_accept"].side_effect = lambda at: (at / "manifest.json.new").replace(
                    at / "manifest.json"
                )
            save(value)
        td.load(folder, net, x=x)
        found.append(x.item() - rank)
    if rank == 0:
        shutil.copytree(folder, root / "old")
    save(50)
    dist.barrier()
    with pytest.raises(ValueError, match="hosts hold different checkpoints"):
        td.load(root / "old" if rank < 2 else folder, net, x=x)
    with pytest.raises(ValueError, match="give each host the ranks that it had"):
        td.load(root / f"host-{rank % 2}", net, x=x)
    return found, len(list(folder.iterdir()))


def test_hosts_with_separate_disks_resume_from_one_save_wherever_a_kill_lands():
    assert on_four(ranks_separate_disks) == [([10, 30, 40], 3)] * 4


def decorated(forward):
    @functools.wraps(forward)
    def doubled(x):
        return 2 * forward(x / 2) - forward(x / 2) + forward(x) - forward(x / 2)

    return doubled


def with_forward(model, change):
    model.forward = change(model.forward)
    return model


def with_cache(model):
    model.cached = {"rows": [model[0].weight * 2]}
    return model


WRAPPERS = {
    "compiled": partial(torch.compile, backend="eager"),
    "compiled in place": lambda model: model.compile(backend="eager") or model,
    "compiled forward": partial(with_forward, change=partial(torch.compile, backend="eager")),
    "decorated forward": partial(with_forward, change=decorated),
    "autocast forward": partial(with_forward, change=torch.autocast("cpu")),
    "cached result": with_cache,
    "frozen throughout": lambda model: model.requires_grad_(False),
}


def ranks_wrapped_models():
    net, results = td.Network("ring"), {}
    for name, wrap in WRAPPERS.items():
        model = wrap(module(dist.get_rank()))
        before = model(X)
        with net.averaging(model):
            inside = model(X)
        results[name] = inside, net.averaged(model)(X), torch.equal(model(X), before)
    return results


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_the_mean_is_right_however_the_model_was_wrapped(wrapper):
    mean = module()
    nn.utils.vector_to_parameters(
        sum(vector(module(seed).parameters()) for seed in range(4)) / 4, mean.parameters()
    )
    for results in on_four(ranks_wrapped_models):
        close(results[wrapper], (mean(X), mean(X), True))


def ranks_frozen_weights():
    net, rank, model = td.Network("ring"), dist.get_rank(), module()
    model[0].requires_grad_(False)
    model.register_buffer("counts", torch.eye(4)[rank])
    model.phase = nn.Parameter(torch.tensor([rank * 1j]))
    opt = td.optim.Gossip(ADAMW(model[2].parameters()), net)
    model[2].requires_grad_(False).weight.fill_(rank)  # trained, and frozen later
    with (
        mock.patch.object(net.transport, "reduce", wraps=net.transport.reduce) as reduce,
        net.averaging(model),
    ):
        shown = model[2].weight[0, 0].item(), model.counts.tolist(), model.phase.item()
        with pytest.raises(RuntimeError, match=r"cannot step inside `with net.averaging"):
            opt.step()
    model[0].bias.fill_(rank)
    with pytest.warns(UserWarning, match=r"0.bias is frozen and so is not averaged"), net.averaging(model):
        kept = model[0].bias[0].item()
        with net.averaging(model[0]):
            asked = model[0].bias[0].item()
    with pytest.raises(KeyError), net.averaging(model[2]):
        raise KeyError
    return (
        shown,
        sum(call.args[0].numel() for call in reduce.call_args_list),
        kept,
        asked,
        model[2].weight[0, 0].item(),
    )


def test_frozen_weights_stay_at_home():
    assert on_four(ranks_frozen_weights) == [
        ((1.5, [0.25] * 4, 1.5j), 5 + 4 + 1, r, 1.5, r) for r in range(4)
    ]


def ranks_across_nodes():
    net = td.Network("ring")
    zero = ZeroRedundancyOptimizer(module().parameters(), torch.optim.SGD, lr=0.1)
    with pytest.raises(ValueError, match="ZeroRedundancyOptimizer spans several nodes"):
        td.optim.Gossip(zero, net)
    with pytest.raises(ValueError, match=r'write fully_shard\(model, mesh=mesh\["shard"\]\)'):
        td.optim.Gossip(ADAMW(fully_shard(module(), mesh=mesh()).parameters()), Job("ddp", "gossip").net)
    job = Job("fsdp", "diloco")
    with pytest.raises(ValueError, match="Adafactor would see one shard"):
        td.optim.FedAvg(ADAMW(job.params), job.net, server_optimizer=torch.optim.Adafactor)
    model = module()
    opt, wrapped = td.optim.DGD(model.parameters(), net, lr=0.1), DistributedDataParallel(model)
    loss(wrapped, 0, 0).backward()
    with pytest.warns(UserWarning, match="still wrapped in DistributedDataParallel"):
        opt.step()
    with pytest.raises(RuntimeError) as caught:  # every rank is well
        net.transport.reduce(torch.zeros(1, dtype=torch.float8_e5m2), "sum")
    return caught.type.__name__, net.average(torch.ones(1)).item()


def test_parallelism_across_nodes_is_refused_and_no_healthy_peer_is_blamed():
    assert on_four(ranks_across_nodes) == [("RuntimeError", 1)] * 4


def ranks_distributed_checkpoints():
    net, model, folder = td.Network("ring"), module(), shared_folder()
    opt = td.optim.Gossip(ADAMW(model.parameters()), net)
    for call in (get_state_dict, partial(set_optimizer_state_dict, optim_state_dict={"state": {}})):
        with pytest.raises(TypeError, match=r"use td\.save"):
            call(model, opt)
    assert net.rounds == 0
    loss(model, dist.get_rank(), 0).backward()
    opt.step()
    nodes, loaded = net.gather(vector(model.parameters())[None]), module()
    with warnings.catch_warnings(record=True) as said:
        dcp.save(model.state_dict(), checkpoint_id=folder / "own")
        with net.averaging(model):
            dcp.save(model.state_dict(), checkpoint_id=folder / "mean")
    for name, expected in (("own", nodes[0]), ("mean", nodes.mean(0))):
        dcp.load(loaded.state_dict(), checkpoint_id=folder / name)
        close(vector(loaded.parameters()), expected)
    key, fresh = f"rank{dist.get_rank()}", td.optim.Gossip(ADAMW(loaded.parameters()), net)
    dcp.save({key: opt.state_dict()}, checkpoint_id=folder / "by rank")
    dcp.load(template := {key: fresh.state_dict()}, checkpoint_id=folder / "by rank")
    with pytest.raises(ValueError, match="lost the optimizer's tensors"):
        fresh.load_state_dict(template[key])
    return sum("keeps node 0 alone" in str(each.message) for each in said)


def test_a_distributed_checkpoint_holds_one_model_and_refuses_the_optimizer():
    assert on_four(ranks_distributed_checkpoints) == [1, 0, 0, 0]


def ranks_compiled_step():
    results, graphs = [], []

    def backend(graph, _):
        graphs.append(graph.code)
        return graph

    builds = (
        lambda params, net: td.optim.Gossip(ADAMW(params), net, overlap=True),
        lambda params, net: td.optim.QuasiGlobalMomentum(params, net, lr=0.1),
    )
    for build in builds:
        for prepare in (lambda step: step, partial(torch.compile, backend=backend)):
            opt = build((model := module()).parameters(), td.Network("one-peer-exponential"))
            step = prepare(opt.step)
            for i in range(3):
                opt.zero_grad()
                loss(model, dist.get_rank(), i).backward()
                step()
            results.append(vector(model.parameters()))
    return results, sum("addcdiv" in code for code in graphs)


def test_a_compiled_step_compiles_the_optimizer_inside_and_gives_the_same_iterates():
    for (gossip, compiled, momentum, compiled_momentum), adam_graphs in on_four(ranks_compiled_step):
        assert_close((compiled, compiled_momentum), (gossip, momentum), rtol=0, atol=1e-6)
        assert adam_graphs == 1
