"""The constants that the non-smooth methods share, checked."""

from torchdec.common.checks import positive

MEANINGS = {
    "lipschitz": "a bound on the norm of a node's subgradients",
    "distance": "how far the solution is from the start, roughly",
    "budget": "the number of communication rounds that you will spend",
}


def required(name: str, value: float | None) -> float:
    if value is None:
        raise ValueError(f"{name} is missing: pass {name}=, {MEANINGS[name]}")
    return positive(name, value)


def second_moment(lipschitz: float | None, variance: float) -> float:
    """M² + σ², which bounds the mean squared norm of what the oracle returns."""
    return required("lipschitz", lipschitz) ** 2 + positive("variance", variance, zero=True)


def strong_modulus(strong_convexity: float | None, remedy: str) -> float:
    if not strong_convexity:
        raise ValueError(
            "this method needs strong_convexity above 0: add μ/2·|x|² to the loss and pass "
            f"strong_convexity=μ, or {remedy}"
        )
    return positive("strong_convexity", strong_convexity)
