"""LBFGS beyond the generic suite. The real tables' counts are in tests/run/test_real_optima.py."""

import io

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

import torchdec as td
from tests.remedies.advice import remedy
from tests.standard import case, relative_error
from torchdec.data.shards import Shards
from torchdec.network.tree import Tree
from torchdec.optim.smooth.secants import Secants

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CENTRES = torch.arange(4.0)[:, None]


def closure_of(x, losses):
    def closure():
        (values := losses(x)).sum().backward()
        return values

    return closure


def minimize(losses, start, steps, prox=None, **options):
    net = td.Network("ring", 4)
    x = net.replicate(torch.as_tensor(start))
    opt = td.optim.LBFGS([{"params": [x], "prox": prox}], net, **options)
    return answer(opt, x, closure_of(x, losses), steps)


def answer(opt, x, closure, steps):
    for _ in range(steps):
        opt.step(closure)
    with opt.solution():
        assert (x == x[0]).all()
        return x[0].detach().clone()


def linear(classes, *, density=1.0, rows=90, features=6, scales=1.0, **penalties):
    """A problem on unequal shards, and its pooled rows."""
    generator = np.random.default_rng(0)
    A = generator.normal(size=(rows, features)) * (generator.random((rows, features)) < density)
    scores = A @ generator.normal(size=(features, classes or 1)) + generator.normal(size=(rows, classes or 1))
    A, y = A * scales, scores.argmax(1) if classes else scores[:, 0]
    shards = Shards(
        A if density == 1 else sparse.csr_array(A), y, td.Network("path", 4), partition="quantity"
    )
    return (td.problems.Logistic if classes else td.problems.Ridge)(shards, **penalties), A, y


def fit(problem, steps, **options):
    opt = td.optim.LBFGS(problem.groups(), problem.net, problem=problem, **options)
    return answer(opt, problem.x, problem.losses_and_backward, steps).numpy()


def test_the_compact_form_is_the_bfgs_recurrence():
    torch.manual_seed(0)
    root, H = torch.randn(2, 3, 3).double()[0], torch.diag(torch.arange(1.0, 7)).double()
    P, steps, v = root @ root.T + torch.eye(3), torch.randn(5, 6).double(), torch.randn(6).double()
    B = Secants(steps[:0], steps[:0], 1.0)
    B.rebase(P.clone())
    for s in steps:
        B.learn(s, H @ s, history=4)
    base, y = torch.block_diag(P, P), H @ steps[-1]
    dense = base * (y @ base.inverse() @ y) / (steps[-1] @ y)
    for s in steps[1:]:
        dense += torch.outer(H @ s, H @ s) / (s @ H @ s) - torch.outer(dense @ s, dense @ s) / (s @ dense @ s)
    assert_close(B.operator()(v), dense @ v)
    assert_close(B.matrix(), dense)
    assert_close(B.solve(v), dense.inverse() @ v)


def test_it_needs_no_more_calls_than_scipys_on_the_standard_case():
    problem, net = case("A")

    def losses(x):
        margins = (problem.A @ x[..., None])[..., 0] * problem.b
        return torch.nn.functional.softplus(-margins, threshold=50).mean(1) + problem.mu / 2 * x.square().sum(
            1
        )

    def pooled(point):
        x = torch.tensor(point).expand(20, -1)
        errors.append(relative_error(x, problem.solution))
        return float(losses(x).mean()), problem.gradient(x).mean(0).numpy()

    errors, settings = [], {"maxcor": 30, "ftol": 0, "gtol": 1e-9}
    optimize.minimize(pooled, np.zeros(64), jac=True, method="L-BFGS-B", options=settings)
    calls, x = int(1.1 * np.argmax(np.array(errors) < 1e-5)), net.replicate(torch.zeros(64).double())
    found = answer(td.optim.LBFGS([x], net), x, closure_of(x, losses), calls)
    assert relative_error(found[None], problem.solution) < 1e-5
    assert (net.rounds, net.bytes_sent) == (20 * calls, calls * 2 * 19 * 65 * 8)


LOSSES = {  # each is least where all coordinates are 1.5
    "quadratic": lambda x: (x - CENTRES).square().sum(1),
    "steep": lambda x: 1e12 * (x - CENTRES).square().sum(1),
    "shallow": lambda x: 1e-12 * (x - CENTRES).square().sum(1),
    "offset": lambda x: 1e3 + (x - CENTRES).square().sum(1),
    "linear far away": lambda x: torch.nn.HuberLoss("none", 2.0)(x, CENTRES.to(x).expand_as(x)).sum(1),
    "concave far away": lambda x: (x - 1.5).square().log1p().sum(1),
    "cancelling": lambda x: (x - 1.5).square().add(1).sqrt().sub(1).sum(1),
    "overflowing": lambda x: (x - 1.5).div(5).cosh().sum(1),
    "Rosenbrock": lambda x: 100 * (x[:, 1] - 0.5 - (x[:, 0] - 0.5) ** 2) ** 2 + (x[:, 0] - 1.5) ** 2,
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_any_smooth_loss_is_minimized_and_stays_so(name, dtype, error):
    start = torch.tensor([-1.0, 2] if name == "Rosenbrock" else [-40.0, 90], dtype=dtype)
    assert_close(minimize(LOSSES[name], start, 80), torch.full_like(start, 1.5), atol=error, rtol=0)


def test_a_loss_that_is_undefined_beyond_a_barrier():
    found = minimize(lambda x: (1000 * x - x.log()).sum(1), torch.tensor([0.5, 0.01]).double(), 80)
    assert_close(found, torch.full_like(found, 1e-3))


@pytest.mark.parametrize("prox", [td.prox.L1(1.0), td.prox.Box(0, 0.7), td.prox.Ball(1.0), td.prox.Simplex()])
def test_the_answer_is_a_fixed_point_of_any_euclidean_prox(prox):
    torch.manual_seed(0)
    A, b = torch.randn(4, 9, 5).double(), 5 * torch.randn(4, 9).double()

    def losses(x):
        return ((A @ x[..., None])[..., 0] - b).square().mean(1)

    x = minimize(losses, torch.full((5,), 0.2).double(), 25, prox).requires_grad_()
    (g,) = torch.autograd.grad(losses(x.expand(4, 5)).mean(), x)
    assert g.norm() > 0.1
    assert_close(prox((x - g)[None])[0], x, atol=1e-8, rtol=0)


@pytest.mark.parametrize("density", [1.0, 0.12, 0.05])
@pytest.mark.parametrize("classes", [0, 2])
def test_the_curvature_matrix_is_the_hessian(classes, density):
    problem, A, y = linear(classes, density=density, features=20, l2=0.1)
    A, y, point = torch.tensor(A), torch.tensor(y).double(), torch.linspace(-1, 1, 20).double()
    problem.x.data[:] = point

    def loss(x):
        margins = A @ x
        rows = margins.exp().log1p() - y * margins if classes else (margins - y).square() / 2
        return rows.mean() + 0.05 * x @ x

    assert_close(problem.curvature() / 4, torch.autograd.functional.hessian(loss, point))
    assert_close(problem.losses_and_backward().mean(), loss(point))
    assert_close(problem.x.grad.mean(0), torch.func.grad(loss)(point))


@pytest.mark.parametrize("curvature", [True, False])
@pytest.mark.parametrize("classes", [2, 3])
def test_logistic_regression_with_l1_has_scikit_learns_zeros(classes, curvature):
    problem, A, y = linear(classes, l2=0.01, l1=0.04)
    model = LogisticRegression(C=1 / (0.05 * 90), l1_ratio=0.8, solver="saga", fit_intercept=False, tol=1e-12)
    expected = model.set_params(max_iter=10**4, random_state=0).fit(A, y).coef_.ravel()
    found = fit(problem, 25, curvature=curvature)
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert (expected == 0).any() and ((found == 0) == (expected == 0)).all()


@pytest.mark.parametrize(("classes", "steps"), [(0, 4), (2, 12), (3, 70)])
@pytest.mark.parametrize("repeated", [0, 2])
def test_an_l1_term_on_columns_far_from_zero_meets_the_conditions_of_optimality(classes, steps, repeated):
    _, A, y = linear(classes)
    shards = Shards(np.c_[A, A[:, :repeated]] + 300, y, td.Network("path", 4))
    problem = (td.problems.Logistic if classes else td.problems.Ridge)(shards, l2=0.0, l1=0.02)
    x = torch.tensor(fit(problem, steps))
    g = problem.gradient(x.repeat(4, 1)).mean(0)
    assert x.any() and g.abs().max() < 0.02 + 1e-4
    assert_close(g[x != 0], -0.02 * x[x != 0].sign(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [{"rows": 12, "features": 30}, {"scales": np.logspace(-4, 6, 6)}])
def test_least_squares_takes_one_step_to_the_shortest_solution(shape):
    problem, A, y = linear(0, l2=0.0, **shape)
    np.testing.assert_allclose(fit(problem, 2), np.linalg.lstsq(A, y)[0], rtol=1e-3)


def test_separable_classes_with_rare_features_converge_without_l2():
    summary = td.train("digits", l2=0.0, nodes=2, steps=100, progress=False).summary
    assert summary["method"] == "LBFGS" and summary["converged"] and summary["accuracy"] > 0.9999


def test_the_matrix_stays_at_home_if_it_is_large_or_the_user_says_so():
    for features, options in ((1001, {}), (6, {"curvature": False})):
        problem, *_ = linear(2, features=features)
        fit(problem, 3, **options)
        assert problem.net.bytes_sent == 3 * 2 * 3 * 8 * (features + 1)
    notes = td.train("digits", options={"curvature": False}, steps=1, progress=False).notes
    assert "a spanning tree carries sums of losses and gradients" in notes


@pytest.mark.parametrize("pause", [1, 3, 4])
@pytest.mark.parametrize("l1", [0.0, 0.01])
def test_it_resumes_exactly_with_a_matrix_that_is_stored_once(pause, l1):
    (first, opt), (second, again) = (
        (p, td.optim.LBFGS(p.groups(), p.net, problem=p)) for p in (linear(3, l1=l1)[0] for _ in range(2))
    )
    answer(opt, first.x, first.losses_and_backward, pause)
    torch.save(opt.state_dict(), stored := io.BytesIO())
    again.load_state_dict(state := torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    second.x.data.copy_(first.x)
    ends = [answer(o, p.x, p.losses_and_backward, 6) for p, o in ((first, opt), (second, again))]
    assert torch.equal(*ends) and first.net.state_dict() == second.net.state_dict() and not state["by_node"]


def test_nodes_that_differ_start_from_their_mean_which_is_charged():
    net = td.Network("server", 4)
    x = net.replicate(torch.zeros(1))
    x.data += 2 * CENTRES
    assert answer(td.optim.LBFGS([x], net), x, closure_of(x, LOSSES["quadratic"]), 1) == 3
    assert (net.rounds, net.bytes_sent) == (2, 2 * 4 * 4 * (1 + 2))


@pytest.mark.parametrize("seed", range(4))
def test_one_way_links_are_charged_the_way_there_and_back(seed):
    graph = nx.compose(nx.gnp_random_graph(12, 0.1, seed, directed=True), nx.cycle_graph(12, nx.DiGraph))
    there, back = nx.eccentricity(graph.reverse()), nx.eccentricity(graph)
    assert Tree(td.Network(graph)).rounds == min(there[root] + back[root] for root in graph)


def solved(closure_for, graph="ring", **options):
    net = td.Network(graph, 4)
    x = net.replicate(torch.zeros(1).double())
    return answer(td.optim.LBFGS([x], net, **options), x, closure_for(x), 30), torch.tensor([1.5])


def plain(x):
    return closure_of(x, LOSSES["quadratic"])


@remedy("and return losses")
def test_one_loss_for_all_nodes(mended):
    return solved(plain if mended else lambda x: lambda: plain(x)().mean())


@remedy("call losses.sum().backward() in it")
def test_no_backward(mended):
    return solved(plain if mended else lambda x: lambda: LOSSES["quadratic"](x))


@remedy("return the very losses that it differentiates")
def test_a_term_is_left_out_of_the_losses(mended):
    return solved(plain if mended else lambda x: lambda: plain(x)() + 10 * x.detach()[:, 0])


@remedy("leave out curvature")
def test_curvature_without_a_linear_model(mended):
    return solved(plain, curvature=None if mended else True)


@remedy("pass problem.groups() and problem.net")
def test_another_problems_parameters(mended):
    problem, A, y = linear(0, l2=0.0)
    if not mended:
        td.optim.LBFGS([problem.net.replicate(problem.x[0])], problem.net, problem=problem)
    return fit(problem, 2), np.linalg.lstsq(A, y)[0]


@remedy("after changing the loss, call opt.restart()")
def test_the_loss_changes(mended):
    net = td.Network("ring", 4)
    opt = td.optim.LBFGS([x := net.replicate(torch.zeros(1).double())], net)
    answer(opt, x, closure_of(x, lambda x: (x - 7).square().sum(1)), 10)
    if mended:
        opt.restart()
    return answer(opt, x, plain(x), 30), torch.tensor([1.5])


def test_mini_batches_are_warned_of():
    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="For mini-batches or dropout use Gossip"):
        minimize(lambda x: (x - torch.randn(4, 3)).square().sum(1), torch.ones(3), 60)


def test_a_start_that_is_not_finite_and_a_changing_graph_are_refused():
    with pytest.raises(FloatingPointError, match="cannot start where the mean loss is nan"):
        minimize(lambda x: x.log().sum(1), -torch.ones(1), 1)
    with pytest.raises(ValueError, match=r"needs a fixed graph.*use GradientTracking"):
        solved(plain, "one-peer-ring")
