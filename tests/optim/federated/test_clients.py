"""Sampled clients, each with a state of its own, in the simulation and on real ranks."""

import copy
import warnings
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import SGD, Adam
from torch.testing import assert_close
from torch.utils.data import Subset

import torchdec as td
from tests.nn.test_on_ranks import common_folder
from tests.optim.federated.clients import (
    LOCAL_STEPS,
    PERSONAL,
    SHARDS,
    SIZES,
    Federation,
    by_hand,
    dataset,
    groups,
    losses,
    module,
)
from tests.ranks import on_ranks
from torchdec.network.draws import Draws
from torchdec.optim.federated.compressors import Quantize

STEPS = 8 * LOCAL_STEPS


@pytest.mark.parametrize("personal", PERSONAL)
def test_fedavg_with_sampling_unequal_rows_adam_and_batchnorm_equals_a_plain_loop(personal):
    run = Federation(personal).train(STEPS)
    assert_close(run.result(), by_hand(run.cohorts, personal), rtol=0, atol=1e-9)
    travelling = {"none": 48 + 11, "head": 30 + 11, "norm": 38}[personal]  # weights, and statistics
    assert (run.net.rounds, run.net.bytes_sent) == (8, 8 * 2 * 2 * 8 * travelling)


@pytest.mark.parametrize("pause", [0, 2, 6, 10])
@pytest.mark.parametrize("personal", ["none", "head"])
def test_a_checkpoint_keeps_each_clients_counters_and_the_servers_statistics(personal, pause, tmp_path):
    unbroken, resumed = Federation(personal).train(pause), Federation(personal)
    td.save(tmp_path, unbroken.net, **unbroken.parts())
    td.load(tmp_path, resumed.net, **resumed.parts())
    copied = copy.deepcopy({"model": unbroken.model, "opt": unbroken.opt, "loader": unbroken.loader})
    assert_close(resumed.result(), unbroken.result(), rtol=0, atol=0)
    assert_close(resumed.train(11).result(), unbroken.train(11).result(), rtol=0, atol=0)
    vars(resumed).update(copied, net=copied["opt"].net)
    assert_close(resumed.train(11).result(), unbroken.result(), rtol=0, atol=0)


def ranks_federation():
    transport, results = td.Network("ring").transport, {}
    for personal in PERSONAL:
        alone, spread, again = (Federation(personal, group) for group in ("local", None, "local"))
        with common_folder(transport) as folder:  # from one process to three, and back, in mid-round
            alone.train(4)
            if transport.rank == 0:
                td.save(folder / "a", alone.net, **alone.parts())
            transport.gather_objects(None)
            td.load(folder / "a", spread.net, **spread.parts())
            td.save(folder / "b", spread.train(10).net, **spread.parts())
            td.load(folder / "b", again.net, **again.parts())
        with warnings.catch_warnings(action="ignore"), spread.train(STEPS - 14).opt.solution():
            mean = spread.model.average().state_dict()
        results[personal] = spread.result(), again.train(STEPS - 14).result(), mean
    return results


@pytest.mark.filterwarnings("ignore:the nodes' BatchNorm")
@pytest.mark.parametrize("personal", PERSONAL)
def test_three_ranks_equal_the_plain_loop_across_a_change_of_placement(personal):
    run = Federation(personal).train(STEPS)
    with run.opt.solution():
        mean = run.model.average().state_dict()
    expected = by_hand(run.cohorts, personal)
    for results in on_ranks(ranks_federation):
        assert_close(results[personal], (expected, expected, mean), rtol=0, atol=1e-9)


def ranks_monitor():
    def logged(run, monitor):
        rows = [monitor.log(0, each=run.train(1).losses, mean=run.losses.mean()) for _ in range(STEPS)]
        return [[row["each"], row["mean"]] for row in rows]

    spread, alone = Federation(clients=3), Federation(group="local", clients=3)
    with common_folder(spread.net.transport) as folder, td.Monitor(folder, spread.net) as monitor:
        values = logged(spread, monitor)
        with mock.patch.object(monitor, "_record") as record:
            monitor.histogram(0, "own", spread.losses), monitor.histogram(0, "all", spread.result()[1])
    counts = [call.args[1].value[0].histo.num for call in record.call_args_list]
    return values, [[alone.train(1).losses.mean().item()] * 2 for _ in range(STEPS)], counts


def test_a_monitor_logs_the_cohorts_mean_loss_however_it_falls_on_the_ranks():
    for logged, true, counts in on_ranks(ranks_monitor):
        assert_close(logged, true)
        assert counts == [3, 6]


def ranks_own_data():
    net, data = td.Network("server", len(SIZES)), dataset()
    own = [Subset(data, SHARDS[node]) for node in net.local_nodes]
    padded = [
        data if node not in net.local_nodes else Subset(data, SHARDS[node]) for node in range(net.nodes)
    ]
    sources = (own, {}), (padded, {}), (data, {"partition": SHARDS})
    loaders = [td.data.NodeLoader(source, net, 4, **options) for source, options in sources]
    return [(loader.draw(), tuple(td.evaluate(module(), loader, losses))) for loader in loaders]


def test_each_rank_may_hold_only_its_own_nodes_data():
    data = dataset()
    for own, listed, dealt in on_ranks(ranks_own_data):
        assert_close([own, listed], [dealt, dealt])
        assert own[1][2] == pytest.approx(losses(module().eval()(data[:][0]), data[:][1]).mean().item())


def one_per_rank(stacked, wrap, scaled=False, unscale=False):
    """Three clients with a personal head, plain on three ranks or simulated. One works at a time."""
    net = td.Network("server" if wrap == "FedAvg" else "ring", 3, group="local" if stacked else None)
    model = td.Replicas(module(), net) if stacked else module()
    adam = Adam(groups((model.module if stacked else model).named_parameters(), "head"), lr=0.05)
    options = (
        {"clients": 1, "local_steps": 2, "buffers": model} if wrap == "FedAvg" else {"track": wrap == "track"}
    )
    opt = getattr(td.optim, "FedAvg" if wrap == "FedAvg" else "Gossip")(adam, net, **options)
    scaler = torch.amp.GradScaler("cpu", enabled=scaled)
    scaler.scale(torch.zeros(()))
    for step in range(12):
        nodes = opt.active_nodes.tolist() if wrap == "FedAvg" else sorted({step % 3} & set(net.local_nodes))
        x, y = dataset()[4 * step : 4 * step + 4]
        opt.zero_grad()
        if nodes:
            scaler.scale(
                F.cross_entropy(model(x[None], nodes=nodes)[0] if stacked else model(x), y)
            ).backward()
        if unscale and step:
            scaler.unscale_(opt)
        scaler.step(opt)
        scaler.update()
    with opt.solution(), net.averaging(model), warnings.catch_warnings(action="ignore"):
        tensors = (
            model.module.state_dict() if stacked else {k: t[None] for k, t in model.state_dict().items()}
        )
        return {
            name: net.gather(rows) for name, rows in tensors.items() if wrap == "FedAvg" or "1.r" not in name
        }


VARIANTS = [("FedAvg",), ("FedAvg", True), ("FedAvg", True, True), ("Gossip",), ("Gossip", True), ("track",)]


def ranks_plain_models():
    return [one_per_rank(False, *variant) for variant in VARIANTS]


@pytest.mark.parametrize("case", range(len(VARIANTS)), ids=map(str, VARIANTS))
def test_plain_models_that_skip_the_backward_pass_equal_the_simulation(case):
    expected = one_per_rank(True, VARIANTS[case][0])
    assert len(expected["3.bias"].unique(dim=0)) == 3 and len(expected["0.weight"].unique(dim=0)) == 1
    for results in on_ranks(ranks_plain_models):
        assert_close(results[case], expected, rtol=0, atol=1e-9)


def ranks_plain_remedies():
    def trained(**options):
        net, model = td.Network("server"), module()
        opt = td.optim.FedAvg(
            SGD(model.parameters(), lr=0.1), net, clients=1, local_steps=1, **dict.fromkeys(options, model)
        )
        for _ in range(7):
            opt.zero_grad()
            if len(opt.active_nodes):
                F.cross_entropy(model(dataset()[:9][0]), dataset()[:9][1]).backward()
            opt.step()
        return net, model, opt

    net, model, opt = trained()
    with pytest.warns(UserWarning) as told:
        net.averaged(model)
    net, model, opt = trained(buffers=True)
    with opt.solution(), warnings.catch_warnings(action="error"):
        server = net.averaged(model)
    td.optim.FedAvg(SGD(model.parameters()), net)
    assert_close(list(model.parameters()), list(server.parameters()))
    return " ".join(str(warning.message) for warning in told), server[1].num_batches_tracked.item()


def test_the_mean_of_plain_clients_warns_of_old_models_and_of_statistics_that_did_not_travel():
    for told, batches in on_ranks(ranks_plain_remedies):
        assert "opt.solution()" in told and "buffers=model" in told and batches == 7


@pytest.mark.parametrize("method", ["FedAvg", "Scaffold"])
def test_the_servers_statistics_describe_the_data(method):
    torch.manual_seed(0)
    net = td.Network("server", 100)
    model = td.Replicas(nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 1)), net)
    first, options = (
        (SGD(model.parameters()), {}) if method == "FedAvg" else (model.parameters(), {"lr": 0.01})
    )
    opt = getattr(td.optim, method)(first, net, clients=5, local_steps=2, **options)
    while net.rounds < 25:
        opt.zero_grad()
        model(10 + torch.randn(5, 32, 1), nodes=opt.active_nodes).square().mean((1, 2)).sum().backward()
        opt.step()
    with opt.solution():
        assert model.average()[0].running_mean.item() == pytest.approx(10, abs=0.15)


def test_a_mean_or_a_score_of_old_models_is_warned_of():
    run = Federation().train(STEPS)

    def averaging():
        with run.net.averaging(run.model):
            pass

    for look in (run.model.average, averaging, lambda: td.evaluate(run.model, run.loader, losses)):
        with pytest.warns(UserWarning, match=r"inside `with opt.solution\(\)"):
            look()
        with run.opt.solution(), warnings.catch_warnings(action="error"):
            look()


@pytest.mark.parametrize("again", ["restart", "FedAvg", "Scaffold", "Gossip"])
def test_a_restart_or_a_new_optimizer_goes_on_from_the_servers_model(again):
    run = Federation("head").train(5 * LOCAL_STEPS)
    expected, parameters = run.result()[0], dict(run.model.module.named_parameters())
    assert 0 not in run.opt.active_nodes
    if again == "restart":
        run.opt.restart()
        assert_close(run.model.module.state_dict(), expected)
    elif again == "Scaffold":
        td.optim.Scaffold(parameters.values(), run.net, lr=0.1)
    else:
        getattr(td.optim, again)(SGD(parameters.values()), run.net)
    assert_close(parameters, {name: expected[name] for name in parameters})


@pytest.mark.parametrize("steps", [6, 7])
@pytest.mark.parametrize(
    "options", [{}, {"server_optimizer": "momentum"}, {"proximal": 0.1}, {"compressor": "sign"}]
)
def test_weights_loaded_at_any_moment_are_noticed_and_a_restart_goes_on_from_them(options, steps):
    run, start = Federation(**options).train(steps), Federation().model.state_dict()
    with pytest.warns(UserWarning, match="are undone"), run.opt.solution():
        run.model.load_state_dict(start)
    run.model.load_state_dict(start)
    with pytest.warns(UserWarning, match="were replaced"):
        run.result()
    if options:
        with (
            pytest.raises((RuntimeError, UserWarning), match="restart"),
            warnings.catch_warnings(action="error"),
        ):
            run.train(1)
    run.model.load_state_dict(start)
    fresh = Federation(**options)
    run.opt.restart(), run.opt.state.clear(), run.loader.load_state_dict(fresh.loader.state_dict())
    with warnings.catch_warnings(action="error"):
        assert_close(run.train(6).result(), fresh.train(6).result())


@pytest.mark.parametrize("steps", [6, 7])
@pytest.mark.parametrize(
    "options", [{}, {"server_optimizer": "adam"}, {"compressor": "sign"}, {"proximal": 0.1}]
)
def test_a_layer_that_is_frozen_mid_run_stays_where_it_is(options, steps):
    run = Federation(**options).train(steps)
    before = run.result()[0]
    run.model.module[0].requires_grad_(False)
    after = run.train(9).result()[0]
    assert after["0.weight"].equal(before["0.weight"]) and not after["3.bias"].equal(before["3.bias"])
    run.model.requires_grad_()
    assert not run.train(3).result()[0]["0.weight"].equal(before["0.weight"])


def test_making_a_layer_personal_mid_run_is_refused_at_every_step_and_a_new_optimizer_does_it():
    run = Federation("head")
    run.opt.param_groups[1]["personal"] = False
    for _ in range(2):
        with pytest.raises(ValueError, match="build a new optimizer"):
            run.train(1)
    run.opt = td.optim.FedAvg(run.opt.optimizer, run.net, clients=2, local_steps=LOCAL_STEPS)
    assert len(run.train(6).result()[0]["3.bias"].unique(dim=0)) == 1
    saved, run.opt.param_groups[1]["personal"] = run.opt.state_dict(), True
    run.opt = td.optim.FedAvg(run.opt.optimizer, run.net, clients=2, local_steps=LOCAL_STEPS)
    assert len(run.train(6).result()[0]["3.bias"].unique(dim=0)) > 1
    with pytest.raises(ValueError, match="and then build the one with them"):
        run.opt.load_state_dict(saved)


def test_weighing_the_rows_twice_is_warned_of():
    run = Federation()
    with pytest.warns(UserWarning, match="do not also multiply"):
        assert len(run.loader.weights) == len(SIZES)
    td.optim.Scaffold(run.model.parameters(), run.net, lr=0.1)
    with warnings.catch_warnings(action="error"):
        assert len(run.loader.weights) == len(SIZES)


@pytest.mark.parametrize("server_optimizer", [None, "adagrad"])
def test_the_server_follows_a_model_that_is_converted_after_the_optimizer_was_built(server_optimizer):
    def trained(late):
        net = td.Network("server", 3)
        model = td.Replicas(module().float(), net)
        opt = td.optim.FedAvg(
            SGD((model if late else model.double()).parameters()),
            net,
            local_steps=1,
            server_optimizer=server_optimizer,
        )
        model.double()(dataset()[:12][0].view(3, 4, 4)).square().sum().backward()
        opt.step()
        return model.state_dict()

    assert_close(trained(late=True), trained(late=False), rtol=0, atol=0)


def test_a_devices_rounding_noise_is_uniform_and_depends_on_step_and_node_alone():
    compressor, like = Quantize(20_000, Draws(td.Network("ring", 4), "compressor"), 7), torch.empty(0)
    noise = torch.cat([compressor._noise(like, step, None) for step in (0, 1)])
    assert compressor._noise(like, 1, torch.tensor([3, 1])).equal(noise[[7, 5]])
    assert (torch.histc(noise, 10, 0, 1) / 16_000 - 1).abs().max() < 0.03
    assert (torch.cat([noise[:, 1:], noise[:, :-1]]).corrcoef() - torch.eye(16)).abs().max() < 0.03
    with mock.patch.object(Draws, "uniform", return_value=torch.rand(4, 1)) as uniform:
        compressor.encode(torch.empty(4, 20_000, device="meta"), 0)
    uniform.assert_called_once_with(0, 1, rows=None)


def test_a_copy_knows_its_personal_layers_and_its_idle_clients():
    model = copy.deepcopy(Federation("head").train(STEPS).parts())["model"]
    with pytest.warns(UserWarning, match="old models"), model.net.averaging(model):
        assert len(model.module[3].bias.unique(dim=0)) > 1
