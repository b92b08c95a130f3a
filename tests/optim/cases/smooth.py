import networkx as nx
import torch

import torchdec as td
from tests.optim.harness import Case, counts, solve
from tests.standard import Stress, case, relative_error


def admm_counts():
    """Against the paper's recurrence with dense matrices, on a ring of 6: W has the eigenvalues 1 to 4."""
    problem, W = Stress(6, 10), torch.tensor(nx.laplacian_matrix(nx.cycle_graph(6)).toarray()).double()
    x = dual = torch.zeros(6, problem.width).double()
    c, steps = (problem.L * problem.mu / 4) ** 0.5, 0
    while relative_error(x, problem.solution) > 1e-6:
        x = x - (problem.gradient(x) + c * W @ x + dual) / (problem.L + 4 * c)
        dual, steps = dual + c * W @ x, steps + 1
    return counts("ADMM", (problem, td.Network("ring", 6)), steps, steps)


CASES = {
    "APAPC": Case(lambda: counts("APAPC", case("A"), 1262, 1262)),
    "OPAPC": Case(lambda: counts("OPAPC", case("A"), 2975, 425)),
    "Mudag": Case(lambda: counts("Mudag", case("A"), 2514, 419)),
    "NIDS": Case(lambda: counts("NIDS", case("A"), 5427, 5427)),
    "EXTRA": Case(lambda: counts("EXTRA", case("C"), 1812, 1812)),
    "GradientTracking": Case(lambda: counts("GradientTracking", case("A"), 10335, 10336)),
    "DAPG": Case(lambda: counts("DAPG", case("A"), 5036, 420)),
    "PenaltySTM": Case(lambda: counts("PenaltySTM", case("A"), 3714, 619)),
    "ConsensusAGD": Case(lambda: counts("ConsensusAGD", case("A"), 16268, 450)),
    "OGT": Case(lambda: counts("OGT", case("A"), 3470, 673)),
    "CatalystEXTRA": Case(lambda: counts("CatalystEXTRA", case("A"), 5904, 5904)),
    # The default step takes too long for a test: benchmarks/counts/smooth.py checks its count.
    "AccDNGD": Case(lambda: counts("AccDNGD", case("A"), 4233, 4233, lr=1 / (87.73 * 3.417011))),
    "DMASG": Case(
        lambda: [(solve("DMASG", *case("A"), steps=6500, every=6500)[1], 6.3e-3)], steps=4000, error=1e-3
    ),
    "ADMM": Case(admm_counts, margin=1.01),
    "CentralizedSTM": Case(lambda: counts("CentralizedSTM", case("A"), 20 * 444, 444)),
    "LBFGS": Case(no_reference="its counts are in tests/run/test_real_optima.py", steps=40),
    "DGD": Case(
        lambda: [(solve("DGD", *case("A"), steps=8000, every=8000)[1], 0.26)],
        error=0.06,
        options={"lr": 0.01},
    ),
}
