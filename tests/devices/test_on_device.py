"""The library on a device, against the CPU: the pretend one, or with `make test-gpu` real GPUs and NCCL."""

import os
import shutil
import tempfile
import traceback
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import torchdec as td
from tests.devices import shim
from tests.devices.scripts import ENGINE, SCRIPTS, conv, generic, local
from tests.optim.deep.models import vector
from tests.ranks import on_ranks, shared_folder

DEVICE = os.environ.get("TORCHDEC_DEVICE", "pretend")
RANKS = 2 if DEVICE == "cuda" and torch.cuda.device_count() == 2 else 3
ON_RANKS = ("Gossip", "FedAvg", "Scaffold", "Choco", "APAPC", "GradientPush", "SSDA", "SPAG", "MirrorProx")
on_each = partial(on_ranks, ranks=RANKS)
only_pretending = pytest.mark.skipif(
    DEVICE != "pretend", reason="only the pretend device counts and imitates"
)

if dist.is_initialized() and DEVICE == "pretend":
    from tests.devices import pretend
elif dist.is_initialized():
    torch.backends.cudnn.allow_tf32 = False


@pytest.fixture(autouse=True, scope="module")
def device():
    if DEVICE != "pretend":
        torch.empty(0, device=DEVICE)
    elif shutil.which("g++") or os.environ.get("CI"):
        shim.built()
    else:
        pytest.skip("the pretend device needs g++")


def both(script):
    results = []
    for device in ("cpu", DEVICE):
        torch.manual_seed(0)
        try:
            results.append(script(device).detach().cpu())
        except Exception:
            return f"on {device}: {traceback.format_exc()}"
    return results


def assert_agree(results, tolerance=1e-4):
    assert not isinstance(results, str), results
    assert_close(*results, rtol=tolerance, atol=tolerance)


def ranks_alone():
    """The ranks share out the scripts that need one process."""
    return {name: both(SCRIPTS[name]) for name in list(SCRIPTS)[dist.get_rank() :: RANKS]}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_gives_what_it_gives_on_the_cpu(name):
    (results,) = (own[name] for own in on_each(ranks_alone) if name in own)
    assert_agree(results, 1e-10 if name.startswith("method") else 1e-4)


def plain_model(device, **options):
    """One node to a rank, in channels_last, with a layer that only rank 0 uses."""
    net, rank = td.Network("one-peer-exponential"), dist.get_rank()
    model = nn.ModuleList([conv(), nn.Linear(3, 3)]).to(device, memory_format=torch.channels_last)
    opt = td.optim.Gossip(torch.optim.SGD(model.parameters(), 0.1, 0.9), net, **options)
    for x in torch.randn(4, RANKS, 2, 1, 5, 5).to(device):
        opt.zero_grad()
        (model[0](x[rank]) if rank else model[1](model[0](x[0]))).square().mean().backward()
        opt.step()
    return vector(t.float() for t in net.averaged(model).state_dict().values())


TOGETHER = {f"run {name}": script for name, script in ENGINE.items()}
TOGETHER |= {
    name: lambda device, name=name: generic(device, name, None, shared_folder()) for name in ON_RANKS
}
TOGETHER |= {"overlap": partial(plain_model, overlap=True), "tracking": partial(plain_model, track=True)}
TOGETHER["streaming"] = partial(plain_model, stream=True, period=3, outer_momentum=0.7, wire_dtype=torch.int8)


def ranks_together():
    return {name: both(script) for name, script in TOGETHER.items()}, td.Network("ring").transport.gpu


@pytest.mark.parametrize("name", TOGETHER)
def test_ranks_give_what_they_give_on_the_cpu(name):
    for results, _ in on_each(ranks_together):
        assert_agree(results[name])


def test_nccl_is_used_where_each_rank_has_a_gpu():
    enough = DEVICE == "cuda" and torch.cuda.device_count() >= RANKS
    gpus = [gpu for _, gpu in on_each(ranks_together)]
    assert gpus == [torch.device("cuda", rank) if enough else None for rank in range(RANKS)]


STEPS = {  # the graph, Gossip's options, and the most launches
    "plain": ("one-peer-exponential", {}, 40),
    "overlap": ("one-peer-exponential", {"overlap": True}, 40),
    "bfloat16": ("ring", {"overlap": True, "wire_dtype": torch.bfloat16}, 40),
    "scaled": ("one-peer-exponential", {"overlap": True}, 40),
    "server": ("server", {}, 40),
    "int8": ("one-peer-exponential", {"overlap": True, "wire_dtype": torch.int8}, 40),
    "streamed": ("one-peer-exponential", {"stream": True, "period": 3, "outer_momentum": 0.7}, 40),
    "track": ("ring", {"track": True, "overlap": True}, 80),
    "track on a server": ("server", {"track": True, "overlap": True}, 80),
    "track with unused": ("one-peer-exponential", {"track": True}, 80),
}


def counted_step(case, tensors, nodes):
    """What a step adds to its optimizer. gloo's copies through the host are left out: NCCL makes none."""
    graph, options, _ = STEPS[case]
    net = local(graph, nodes) if nodes else td.Network(graph)
    params = [torch.zeros(2, 1 + i % 3, device=DEVICE) for i in range(tensors)]
    params = list(map(net.replicate if nodes else nn.Parameter, params))
    opt = td.optim.Gossip(torch.optim.SGD(params, foreach=True), net, **options)
    for p in params[: 2 * tensors // 3 if "unused" in case else None]:
        p.grad = torch.ones_like(p)
    if case == "scaled":  # as GradScaler.step sets them
        opt.grad_scale, opt.found_inf = torch.ones((), device=DEVICE), torch.zeros((), device=DEVICE)
    opt.step(), opt.step()
    with (
        mock.patch.object(net.transport, "reduce", wraps=net.transport.reduce) as reduce,
        pretend.counting() as counts,
    ):
        opt.step()

    def ours(counter):
        return sum(
            n for site, n in counter.items() if not site.startswith(("network/distributed", "torch.optim"))
        )

    uploads = counts.uploaded.total() / sum(p.nbytes for p in params)
    return ours(counts.launches), ours(counts.syncs), reduce.call_count, uploads


def ranks_counts():
    cases = [(case, nodes) for case in STEPS for nodes in (None, 4)] if DEVICE == "pretend" else []
    return {
        (case, nodes): [counted_step(case, tensors, nodes) for tensors in (15, 150)] for case, nodes in cases
    }


@only_pretending
@pytest.mark.parametrize("nodes", [None, 4], ids=["on ranks", "simulated"])
@pytest.mark.parametrize("case", STEPS)
def test_a_step_takes_few_launches_and_no_wait_whatever_the_number_of_tensors(case, nodes):
    graph, options, most = STEPS[case]
    peers = 0 if nodes else 2 if graph == "ring" else 1
    for results in on_each(ranks_counts):
        few, (launches, waits, all_reduces, uploads) = results[case, nodes]
        assert 0 < few[0] == launches <= most
        assert (waits, all_reduces) == (case == "scaled", graph == "server")
        share = {"bfloat16": 1 / 2, "int8": 10 * 66 / 2400, "streamed": 1 / 3}.get(case, 1)  # of 600 floats
        assert uploads == peers * (1 + ("track" in options)) * share


def ranks_saving():
    if DEVICE != "pretend":
        return None
    made = {}
    for name, wrap in {
        "Gossip": partial(td.optim.Gossip, overlap=True, track=True),
        "FedAvg": partial(td.optim.FedAvg, local_steps=1, server_optimizer="adam", compressor="sign"),
        "Scaffold": lambda inner, net: td.optim.Scaffold(inner.param_groups[0]["params"], net, lr=0.1),
    }.items():
        model = nn.Linear(64, 64).to(DEVICE)
        opt = wrap(torch.optim.AdamW(model.parameters()), net := local("server"))
        model(model.weight).sum().backward()
        opt.step()
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.object(pretend, "_blank", wraps=pretend._blank) as blank,
        ):
            td.save(folder, net, model=model, opt=opt)
        made[name] = sum(torch.Size(call.args[0]).numel() for call in blank.call_args_list)
    return made


@only_pretending
def test_a_save_allocates_nothing_on_the_device():
    assert on_each(ranks_saving)[0] == {"Gossip": 0, "FedAvg": 0, "Scaffold": 0}


def ranks_precision():
    """Steps of 1e-5 from weights near 1, under TF32 or autocast. Exactly, 20 of them add up to 2e-4."""
    errors = {}
    matmul = pretend.settings if DEVICE == "pretend" else torch.backends.cuda.matmul
    for name, graph, build in (
        ("Gossip", "ring", lambda p, net: td.optim.Gossip(torch.optim.SGD(p, 0.1), net)),
        ("FedAvg", "server", lambda p, net: td.optim.FedAvg(torch.optim.SGD(p, 0.1), net, local_steps=1)),
        ("Scaffold", "server", partial(td.optim.Scaffold, lr=0.1, local_steps=1)),
        ("DGD", "ring", partial(td.optim.DGD, lr=0.1)),
        ("GradientPush", "directed-ring", partial(td.optim.GradientPush, lr=0.1)),
    ):
        for device in (DEVICE, "cpu"):
            x = (net := local(graph, 7)).replicate(torch.randn(100).to(device))
            start, opt, x.grad = x.detach().clone(), build([x], net), torch.full_like(x, 1e-4)
            with (
                mock.patch.object(matmul, "tf32" if DEVICE == "pretend" else "allow_tf32", True),
                torch.autocast("cpu"),
            ):
                for _ in range(20):
                    opt.step()
            errors[name, device] = float(((x.detach() - start) / -2e-4 - 1).abs().median())
    return errors


def test_neither_tf32_nor_autocast_swallows_small_steps():
    assert {case: error for case, error in on_each(ranks_precision)[0].items() if error > 0.01} == {}


def ranks_other_devices():
    """A GPU that is not the current one, and a device without float64."""
    if DEVICE != "pretend":
        return None
    with mock.patch.object(pretend.settings, "current", 1):
        model, x = td.Replicas(nn.Dropout(), local("ring", 4)), torch.ones(4, 50, device=DEVICE)
        masks = model(x).cpu(), model(x).cpu()
    with mock.patch.object(pretend.settings, "float64", False):
        narrow = {
            name: both(SCRIPTS[name]) for name in ("replicas under vmap", "sampled clients", "evaluation")
        }
        with pytest.raises(ValueError, match=r"has no float64.*cpu"):
            ENGINE["ridge"](DEVICE)
        with pytest.raises(ValueError, match=r"has no float64.*CPU"):
            SCRIPTS["barycenter on a grid"](DEVICE)
    return masks, narrow


@only_pretending
def test_a_device_need_not_be_current_nor_have_float64():
    masks, narrow = on_each(ranks_other_devices)[0]
    assert not torch.equal(*masks)
    for results in narrow.values():
        assert_agree(results)


def ranks_strictness():
    x = torch.ones(3, device=DEVICE)
    for mixing in (
        lambda: x + torch.ones(3),
        lambda: torch.ones(3)[x.long()],
        lambda: x.normal_(generator=torch.Generator()),
    ):
        with pytest.raises(RuntimeError):
            mixing()
    if DEVICE == "pretend":
        with pretend.counting() as counts:
            torch._foreach_add_([x, x], 1), torch._foreach_add_([x[::2], x], 1), x.sum().item()
        return counts.launches.total(), counts.syncs.total()
    return None


def test_the_device_refuses_what_cuda_does_and_counts_as_it_would():
    assert on_each(ranks_strictness)[0] == ((4, 1) if DEVICE == "pretend" else None)
