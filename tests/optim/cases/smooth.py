from tests.optim.harness import Case, counts, solve
from tests.standard import case

CASES = {
    "APAPC": Case(lambda: counts("APAPC", case("A"), 1262, 1262)),
    "OPAPC": Case(lambda: counts("OPAPC", case("A"), 2975, 425)),
    "Mudag": Case(lambda: counts("Mudag", case("A"), 2514, 419)),
    "NIDS": Case(lambda: counts("NIDS", case("A"), 5427, 5427)),
    "EXTRA": Case(lambda: counts("EXTRA", case("C"), 1812, 1812)),
    "GradientTracking": Case(lambda: counts("GradientTracking", case("A"), 10335, 10336)),
    "DGD": Case(
        lambda: [(solve("DGD", *case("A"), steps=8000, every=8000)[1], 0.26)],
        error=0.06,
        options={"lr": 0.01},
    ),
}
