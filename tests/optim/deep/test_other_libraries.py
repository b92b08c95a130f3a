"""The wrappers with Opacus and torchao, and several optimizers on one network."""

import warnings
from functools import partial

import pytest
import torch
from opacus import GradSampleModule, PrivacyEngine
from opacus.accountants import PRVAccountant
from opacus.optimizers import DPOptimizer
from torch.testing import assert_close
from torchao.optim import AdamW8bit

import torchdec as td
from tests.optim.deep.models import one_peer, vector

pytestmark = pytest.mark.filterwarnings("ignore:Full backward hook", "ignore:Secure RNG")
private = partial(DPOptimizer, noise_multiplier=0.0, max_grad_norm=0.1, expected_batch_size=8)
X = torch.randn(6, 8, 4, generator=torch.Generator().manual_seed(0))


def linear(outputs=2):
    torch.manual_seed(0)
    return torch.nn.Linear(4, outputs, bias=False)


def train(model, opt, batches):
    for x in batches:
        opt.zero_grad()
        model(x).square().mean().backward()
        opt.step()
    return vector(model.parameters())


@pytest.mark.parametrize("wrap", [td.optim.Gossip, td.optim.FedAvg])
def test_opacus_inside_is_refused(wrap):
    inner = private(torch.optim.SGD(GradSampleModule(linear()).parameters(), lr=0.1))
    with pytest.raises(ValueError, match="put Opacus outside"):
        wrap(inner, td.Network("server"))


def made_private(module=None, wrap=lambda sgd: td.optim.Gossip(sgd, td.Network("ring")), **options):
    module = module or linear()
    opt, loader = wrap(torch.optim.SGD(module.parameters(), 0.1)), torch.utils.data.DataLoader(X[0], 4)
    given = {"module": module, "optimizer": opt, "data_loader": loader, "max_grad_norm": 1.0}
    return opt, *PrivacyEngine().make_private(**given, noise_multiplier=1.0, **options)


@pytest.mark.parametrize("ours", [True, False])
def test_opacuss_noise_follows_no_seed_around_our_optimizers_alone(ours):
    def run():
        _, model, opt, _ = made_private() if ours else made_private(wrap=lambda sgd: sgd)
        return train(model, opt, X[:2])

    td.optim.Gossip(torch.optim.SGD(linear().parameters()), td.Network("ring"))
    assert torch.equal(run(), run()) != ours


def test_ghost_clipping_gets_secret_noise_too():
    def run():
        _, model, opt, loss, _ = made_private(grad_sample_mode="ghost", criterion=torch.nn.CrossEntropyLoss())
        loss(model(X[0]), torch.zeros(8).long()).backward()
        opt.step()
        return vector(model.parameters())

    assert not torch.equal(run(), run())


def test_what_would_void_opacuss_guarantee_is_refused():
    with pytest.raises(ValueError, match="leave out poisson_sampling=False"):
        made_private(poisson_sampling=False)
    with pytest.raises(ValueError, match="the job's own seed"):
        made_private(noise_generator=torch.Generator().manual_seed(0))
    with pytest.warns(UserWarning, match="guesses the seed"):
        made_private(noise_generator=torch.Generator().manual_seed(1))
    net = td.Network("ring", 2)
    with pytest.raises(ValueError, match=r"td\.private_backward"):
        made_private(td.Replicas(linear(), net), lambda sgd: td.optim.Gossip(sgd, net))


def test_opacus_around_our_optimizer_cannot_be_wrapped_again_as_a_framework_would():
    inner, _, outer, _ = made_private()
    with pytest.raises(ValueError, match="in a plain loop"):
        td.optim.Gossip(outer, inner.net)


def test_a_checkpoint_without_opacuss_accountant_draws_a_warning(tmp_path):
    inner, model, outer, _ = made_private()
    with pytest.warns(UserWarning, match=r"accountant=engine\.accountant"):
        td.save(tmp_path, inner.net, model=model, opt=outer)
    with warnings.catch_warnings(action="error", category=UserWarning):
        td.save(tmp_path, inner.net, model=model, opt=outer, accountant=PRVAccountant())


def test_a_step_that_goes_round_opacus_is_refused_before_anything_is_sent():
    inner, model, outer, _ = made_private()
    train(model, outer, X[:1])
    outer.zero_grad()
    with pytest.raises(RuntimeError, match="that make_private returned"):
        train(model, inner, X[:1])
    assert inner.net.rounds == 1
    train(model.to_standard_module(), inner, X[:1])


def test_opacus_outside_sends_only_clipped_gradients():
    model = GradSampleModule(linear())
    gossip = td.optim.Gossip(torch.optim.SGD(model.parameters(), lr=0.1), td.Network("ring"), track=True)
    train(model, private(gossip), 100 * X[:1])
    assert 0 < gossip.state_dict()["by_node"]["S0"].norm() <= 0.1


def test_opacus_outside_keeps_the_proximal_term():
    def run(proximal):
        sgd = torch.optim.SGD((model := GradSampleModule(linear())).parameters(), lr=0.1)
        opt = private(td.optim.FedAvg(sgd, td.Network("server"), local_steps=3, proximal=proximal))
        return train(model, opt, X[:1]), train(model, opt, X[1:2])

    (first, plain), (_, pulled) = run(0.0), run(5.0)
    assert_close(pulled, plain - 0.1 * 5.0 * (first - vector(linear().parameters())))


def test_state_in_eight_bits_is_saved_and_resumes_exactly(tmp_path):
    def build():
        return (model := linear(1024)), td.optim.Gossip(AdamW8bit(model.parameters()), td.Network("ring"))

    with torch.compiler.set_stance("force_eager"):
        (model, opt), (twin, resumed) = build(), build()
        train(model, opt, X[:3])
        td.save(tmp_path, opt.net, model=model, optimizer=opt)
        td.load(tmp_path, resumed.net, model=twin, optimizer=resumed)
        assert type(resumed.state[twin.weight]["exp_avg"]).__name__ == "OptimState8bit"
        assert torch.equal(train(twin, resumed, X[3:]), train(model, opt, X[3:]))


def test_the_bare_optimizer_loads_a_wrappers_state():
    model, twin = linear(), linear()
    opt, bare = (
        td.optim.Gossip(torch.optim.Adam(model.parameters()), td.Network("ring")),
        torch.optim.Adam(twin.parameters()),
    )
    train(model, opt, X[:3])
    twin.load_state_dict(model.state_dict()), bare.load_state_dict(opt.state_dict())
    assert torch.equal(train(twin, bare, X[3:]), train(model, opt, X[3:]))


def test_optimizers_on_one_network_each_walk_through_all_its_graphs(tmp_path):
    def build():
        net = td.Network("one-peer-exponential", 8)
        xs = [net.replicate(torch.zeros(8, dtype=torch.float64)) for _ in range(3)]
        for x in xs:
            x.data.copy_(torch.eye(8))
        optimizers = {
            "often": td.optim.Gossip(torch.optim.SGD(xs[:1]), net, overlap=True),
            "seldom": td.optim.Gossip(torch.optim.SGD(xs[1:2]), net, period=2),
            "method": td.optim.GradientPush(xs[2:], net, lr=0.1),
        }
        return net, {"xs": xs, **optimizers}

    net, parts = build()
    for _ in range(2):
        for name in ("often", "seldom", "method"):
            parts[name].step()
            net.mix(torch.zeros(8))  # nor do the user's own rounds take a turn from them
        td.save(tmp_path, net, **parts)
        net, parts = build()
        td.load(tmp_path, net, **parts)
    first, second, _ = one_peer(8)
    assert_close([x.detach() for x in parts["xs"]], [second @ first, first, second @ first])
