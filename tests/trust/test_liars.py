"""The robust rules, clipped gossip, simulated liars, and NaN without a defence."""

import copy
import math
from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import nn
from torch.testing import assert_close

import torchdec as td
from tests.remedies.advice import table
from tests.trust.rigs import Pushed, changes, recorded
from torchdec.trust.rules import RULES


def nearest(rows, row, count):
    return sorted(rows, key=lambda other: np.linalg.norm(other - row))[:count]


def trimmed(rows, f):
    return stats.trim_mean(np.array(rows), (f + 0.1) / len(rows))


BY_HAND = {
    "median": lambda rows, f: np.median(rows, 0),
    "trimmed-mean": trimmed,
    "krum": lambda rows, f: min(rows, key=lambda r: ((nearest(rows, r, len(rows) - f - 1) - r) ** 2).sum()),
    "nnm": lambda rows, f: trimmed([np.mean(nearest(rows, row, len(rows) - f), 0) for row in rows], f),
}


def lies(attack, honest, own):
    return {
        "flip": -10 * own,
        "alie": honest.mean(0) - 5 * honest.std(0),
        "ipm": -10 * honest.mean(0),
        "nan": own * math.nan,
    }[attack]


@pytest.mark.parametrize("attack", ["flip", "alie", "ipm", "nan"])
@pytest.mark.parametrize("rule", RULES)
def test_a_round_is_the_rule_on_what_the_liars_send(rule, attack):
    told, liars = changes(9), [0, 3]
    told[liars] = lies(attack, told[[1, 2, 4, 5, 6, 7, 8]], told[liars])
    finite = told[told.isfinite().all(1)].numpy()
    with recorded() as warned:
        rig = Pushed(changes(9), tolerate=3, aggregate=rule, liars=liars, attack=attack).run()
    assert_close(rig.answer()[0].numpy(), BY_HAND[rule](finite, 3 - 9 + len(finite)))
    assert warned == ["NaN or infinity came from clients 0, 3: left out"] * (attack == "nan")
    assert rig.net.state_dict() == Pushed(changes(9)).run().net.state_dict()


@given(st.sampled_from(list(RULES)), st.integers(1, 3), st.floats(-3e38, 3e38), st.integers(0, 99))
def test_no_finite_lie_drags_a_rule_from_the_honest_rows(rule, f, lie, seed):
    generator = torch.Generator().manual_seed(seed)
    honest = 1000 + 0.01 * torch.randn(f + 3, 6, generator=generator)
    rows = torch.cat([lie * torch.rand(f, 6, generator=generator), honest])
    assert (RULES[rule](rows[torch.randperm(len(rows), generator=generator)], f) - 1000).abs().max() < 0.2


def test_a_complex_change_counts_as_its_two_parts():
    pairs = changes(7, 6)
    answer = Pushed(torch.view_as_complex(pairs.view(7, 3, 2)), tolerate=1).run().answer()[0]
    assert_close(torch.view_as_real(answer).flatten().numpy(), BY_HAND["nnm"](pairs.numpy(), 1))
    plain = Pushed(torch.view_as_complex(pairs.view(7, 3, 2))).run().answer()[0]
    assert_close(torch.view_as_real(plain).flatten(), pairs.mean(0))


def test_a_user_gives_the_rule_and_the_attack_and_only_sampled_liars_lie():
    def aggregate(rows, f):
        seen.append((rows.clone(), f))
        return rows.amax(0)

    seen, moves = [], changes()
    rig = Pushed(
        moves, clients=4, tolerate=1, aggregate=aggregate, liars=[2], attack=lambda honest, own: own + 9
    )
    moves[2] += 9
    rig.moves = changes()
    cohorts = [(rig.opt.active_nodes, rig.run())[0] for _ in range(6)]
    assert {2 in cohort for cohort in cohorts} == {False, True}
    assert_close(seen, [(moves[cohort], 1) for cohort in cohorts])
    assert_close(rig.answer()[0], sum(moves[cohort].amax(0) for cohort in cohorts))


def test_without_a_defence_the_lies_enter_the_weighted_mean():
    told, rows = changes(), torch.arange(1, 8)
    told[1] *= -10
    assert_close(
        Pushed(changes(), rows=rows, liars=[1], attack="flip").run().answer()[0], rows.double() @ told / 28
    )


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressor": "top-k:2"},
        {"compressor": "quantize:3"},
        {"server_optimizer": "adam"},
        {"tolerate": 1},
    ],
    ids=str,
)
def test_a_server_stops_at_more_broken_clients_than_it_tolerates_and_keeps_its_model(options, bad):
    rig = Pushed(changes(), **options).run()
    before, rig.moves[[2, 5], 1] = rig.answer(), bad
    with pytest.raises(FloatingPointError, match=r"clients 2, 5.*tolerate="):
        rig.run()
    assert torch.equal(rig.answer(), before)
    with pytest.warns(RuntimeWarning, match="clients 2, 5"):
        assert Pushed(rig.moves, tolerate=2).run(2).answer().isfinite().all()


@pytest.mark.parametrize("entry", range(4))
def test_streaming_warns_of_a_single_nan_before_it_spreads(entry):
    x = (net := td.Network("ring", 9)).replicate(torch.zeros(4))
    x.grad = torch.zeros(9, 4)
    x.grad[4, entry] = math.nan
    opt = td.optim.Gossip(torch.optim.SGD([x]), net, period=4, stream=True)
    with pytest.warns(RuntimeWarning, match=r"NaN or infinity on node 4\."):
        for _ in range(entry + 1):
            opt.step()
    assert x.isnan().sum() == 1


def test_scaffold_stops_at_nan_and_the_methods_on_a_graph_warn():
    def step(build, graph):
        x = (net := td.Network(graph, 9)).replicate(torch.zeros(2))
        x.grad = torch.zeros(9, 2).index_fill(0, torch.tensor(4), math.nan)
        build([x], net).step()

    with pytest.raises(FloatingPointError, match="client 4"):
        step(lambda *given: td.optim.Scaffold(*given, lr=0.1, local_steps=1), "server")
    with pytest.warns(RuntimeWarning, match="NaN or infinity on node 4"):
        step(lambda *given: td.optim.ProxSkip(*given, lr=0.1, local_steps=1), "server")
    for method in (td.optim.Choco, td.optim.QuasiGlobalMomentum):
        with pytest.warns(RuntimeWarning, match=r"NaN or infinity on node 4\."):
            step(partial(method, lr=0.1), "ring")
    for options in ({}, {"overlap": True}, {"period": 2, "stream": True}):
        with pytest.warns(RuntimeWarning, match="NaN or infinity on node"):
            step(
                lambda params, net, options=options: td.optim.Gossip(torch.optim.SGD(params), net, **options),
                "ring",
            )


@pytest.mark.parametrize("bad", [math.nan, 1e30])
def test_a_liars_batchnorm_statistics_do_not_reach_the_others(bad):
    def statistics(**options):
        model = td.Replicas(nn.BatchNorm1d(2), net := td.Network("server", 5))
        opt = td.optim.FedAvg(torch.optim.SGD(model.parameters()), net, local_steps=1, **options)
        model.module.running_var[1] = bad
        opt.step()
        return model.module.running_var

    with recorded():
        assert statistics(tolerate=1, aggregate="krum").eq(1).all()
    if math.isnan(bad):
        with pytest.raises(FloatingPointError, match="client 1"):
            statistics()


def mixed_by_hand(X, M, f, told=None, dissensus=()):
    pulls = torch.zeros_like(X)
    for i in range(len(X)):
        others = [j for j in range(len(X)) if j != i and M[i, j]]
        d = {j: (X if told is None else told)[j] - X[i] for j in others}
        liars = [j for j in others if j in dissensus]
        honest = sum(M[i, j] * d[j] for j in others if j not in liars)
        d |= {j: -honest / M[i, liars].sum() for j in liars}
        norms = {j: float(d[j].norm().nan_to_num(math.inf)) for j in others}
        weight, radius = 2 * sum(sorted(M[i, others])[len(others) - min(f or 0, len(others)) :]), 0
        for j in sorted(others, key=norms.get, reverse=True):
            if (weight := weight - M[i, j]) < -1e-9:
                radius = norms[j]
                break
        pulls[i] += sum(M[i, j] * d[j] * min(1, radius / norms[j]) for j in others if 0 < norms[j] < math.inf)
    return pulls


IRREGULAR = nx.compose(nx.circulant_graph(9, [1, 2]), nx.star_graph(8))


@pytest.mark.parametrize(
    ("graph", "f", "attack", "overlap"),
    [
        *(("complete", 2, attack, False) for attack in (None, "flip", "alie", "ipm", "nan", "dissensus")),
        ("exponential", None, "dissensus", False),
        ("exponential", 1, "ipm", True),
        (IRREGULAR, 1, "dissensus", False),
        (["complete", "exponential"], 2, None, True),
    ],
    ids=str,
)
def test_clipped_gossip_follows_its_recurrence(graph, f, attack, overlap, monkeypatch):
    monkeypatch.setattr("torchdec.optim.deep.defence.CPU_ENTRIES", 150)
    moves, liars, honest = changes(9), [0, 3], [1, 2, 4, 5, 6, 7, 8]
    rig = Pushed(
        moves, graph, tolerate=f, overlap=overlap, **{"liars": liars, "attack": attack} if attack else {}
    )
    X = mixed = torch.zeros_like(moves)
    for step in range(4):
        sent = X if overlap else X + moves
        told, centre = sent.clone(), mixed[honest].mean(0)
        if attack not in (None, "dissensus"):
            told[liars] = centre + lies(attack, sent[honest] - centre, sent[liars] - mixed[liars])
        M = rig.net.schedule.at(step).mixing.toarray()
        pull = mixed_by_hand(sent, M, f, told, liars * (attack == "dissensus"))
        X, mixed = X + moves + pull, sent + pull
    with recorded() as warned:
        assert_close(rig.run(4).answer(), X)
    assert set(warned) == ({"NaN or infinity came from nodes 0, 3: left out"} if attack == "nan" else set())


def test_a_node_that_has_lost_too_many_links_sits_the_round_out():
    x = (net := td.Network("exponential", 9, drop=0.5)).replicate(torch.zeros(5).double())
    opt, x.grad = td.optim.Gossip(torch.optim.SGD([x], 1.0), net, tolerate=1), -changes(9)
    opt.step()
    pull = mixed_by_hand(changes(9), net.schedule.at(0).mixing.toarray(), 1)
    assert_close(x.detach(), changes(9) + pull)
    assert 0 < pull.any(1).sum() < 9


def test_a_broken_node_is_named_and_harms_nobody_else():
    moves = changes(9)
    moves[4, 0] = math.nan
    with recorded() as warned:
        answer = Pushed(moves, "exponential", tolerate=1).run(3).answer()
    assert answer.isfinite().all(1).tolist() == [node != 4 for node in range(9)]
    assert warned and all("node 4" in text for text in warned)


@pytest.mark.parametrize(
    "options",
    [
        {"graph": "server", "clients": 5, "local_steps": 2, "server_optimizer": "momentum", "proximal": 0.1},
        {"graph": "exponential", "period": 2, "outer_momentum": 0.5},
        {"graph": "exponential", "overlap": True, "wire_dtype": torch.bfloat16},
    ],
    ids=str,
)
def test_a_defended_run_resumes_exactly(options, tmp_path):
    options = options | {"tolerate": 1, "liars": [0], "attack": "ipm"}
    first = Pushed(changes(9), **options).run(3)
    others = Pushed(changes(9), **options).resumed_from(first, tmp_path), copy.deepcopy(first)
    first.run(4)
    for other in others:
        assert torch.equal(other.run(4).answer(), first.answer())
        assert other.net.state_dict() == first.net.state_dict()


GRAPH, LYING = {"graph": "exponential", "tolerate": 1}, {"liars": [0], "attack": "flip"}
# Node 0 has two neighbours of high degree, whose weights together are less than node 1's.
LOPSIDED = nx.Graph([(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), *nx.complete_graph(range(2, 9)).edges])


@table(
    ("lower tolerate, or take more", {"tolerate": 2, "clients": 4}, {"tolerate": 1}, {"clients": 5}),
    ("krum needs 7 clients", {"tolerate": 2, "clients": 6, "aggregate": "krum"}, {"clients": 7}),
    ("pass tolerate=", {"aggregate": "median"}, {"tolerate": 1}),
    ("'trimmed-mean'?", {"tolerate": 1, "aggregate": "trimmed_mean"}, {"aggregate": "trimmed-mean"}),
    ("whole number", {"tolerate": 0.2}, {"tolerate": 2}),
    ("leave out rows=", {"tolerate": 1, "rows": range(1, 10)}, {"rows": None}),
    ("leave out compressor=", {"tolerate": 1, "compressor": "sign"}, {"compressor": None}),
    ("shape (5,)", {"aggregate": lambda rows, f: rows.mean()}, {"aggregate": lambda rows, f: rows.mean(0)}),
    ("go together", {"liars": [0]}, LYING),
    ("as in [0, 8]", LYING | {"liars": 2}, {"liars": [0, 8]}),
    ("from 0 to 8", LYING | {"liars": [9]}, {"liars": np.array([8])}),
    ("leave some honest", LYING | {"liars": range(9)}, {"liars": range(8)}),
    ("unknown attack", LYING | {"attack": "dissensus"}, {"graph": "ring"}),
    (
        "shape of own",
        LYING | {"attack": lambda honest, own: honest},
        {"attack": lambda honest, own: honest[0]},
    ),
    (
        "a denser graph",
        GRAPH | {"graph": "ring"},
        {"graph": "exponential"},
        {"graph": "complete"},
        {"graph": "server"},
    ),
    ("node 0 has 1", GRAPH | {"graph": "one-peer-exponential"}, {"graph": "exponential"}),
    ("weights='laplacian'", GRAPH | {"graph": LOPSIDED}, {"weights": "laplacian"}),
    ("use FedAvg", {"tolerate": 1, "period": 1}, {"period": None}),
    ("track=True does not go", GRAPH | {"track": True}, {"track": None}),
    ("stream=True does not go", GRAPH | {"stream": True}, {"stream": None}),
    ("int8 does not go", GRAPH | {"wire_dtype": torch.int8}, {"wire_dtype": None}),
    ('"auto" does not go', GRAPH | {"period": "auto"}, {"period": None}),
)
def test_what_would_not_defend_is_refused(**options):
    answer = Pushed(changes(9), **options).run().answer()
    return bool(answer.isfinite().all() and answer.any()), True
