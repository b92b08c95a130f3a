"""Wasserstein barycenters against POT and OTT-JAX

The first 50 threes of MNIST's test set, in float64. `td.barycenter` runs with its default arguments. Each
rival runs the faster of its grid and dense forms, with a stopping threshold that brings it just within 1e-5
of the answer in L1; OTT-JAX 0.6.0 is timed after it has compiled. All three scale rows and columns in turn,
but ours adds momentum, and so needs fewer iterations. Forward plus backward finds the gradients of
histograms and weights at reg = 0.004, against autograd through POT's torch backend. Memory is the peak of a
process of its own; for forward plus backward, its growth during the pass.
"""

import gzip
import json
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np
import torch

import torchdec as td
from benchmarks.common import DATA, Figure, last_json, medians, peak_gigabytes, peer_python, report

ACCURACY, GRID = 1e-5, td.ot.Grid((28, 28))


def threes(count):
    images, labels = (
        np.frombuffer(gzip.decompress((DATA / "mnist" / f"t10k-{name}-ubyte.gz").read_bytes()), np.uint8)
        for name in ("images-idx3", "labels-idx1")
    )
    chosen = torch.from_numpy(images[16:].reshape(-1, 28, 28)[labels[8:] == 3][:count]).double()
    return chosen / chosen.sum((1, 2), keepdim=True)


def pot(method, images, cost, reg, weights=None, **options):
    import ot

    if method == "convolutional":  # its default floor under the products would change the answer
        return ot.bregman.convolutional_barycenter2d(
            images, reg, weights, stabThr=1e-300, warn=False, **options
        )
    return ot.bregman.barycenter(
        images.reshape(len(images), -1).T, cost, reg, weights, method, warn=False, **options
    )


def error(found, exact):
    return float((torch.as_tensor(found).flatten() - exact.flatten()).abs().sum())


def fastest_of_pot(images, reg, exact):
    """Its seconds, its name, its stopping threshold and the error that it reaches."""
    inputs, arrived = (images.numpy(), GRID.matrix().numpy(), reg), []
    # These two take the same iterations. POT's stabilized and log-domain methods do more work in each.
    for method in ("convolutional", "sinkhorn"):
        threshold = 2 * ACCURACY
        for _ in range(3):
            call = partial(pot, method, *inputs, stopThr=threshold)
            if (reached := error(call(), exact)) <= ACCURACY:
                arrived.append((*medians(call, repeats=3), method, threshold, reached))
                break
            threshold *= 0.85 * ACCURACY / reached
    if not arrived:
        raise SystemExit(f"POT does not reach {ACCURACY:g} at reg = {reg:g}")
    return min(arrived)


def fastest_of_ott(images, reg, exact):
    """Its seconds, its geometry and the error that it reaches."""
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, images=images, cost=GRID.matrix(), reg=reg, exact=exact, accuracy=ACCURACY)
        python = peer_python("ott-jax", "ott-jax==0.6.0")
        return last_json([python, "benchmarks/support/ott_side.py", file.name])


def speed(images, reg):
    exact = td.barycenter(images, GRID, reg, tol=1e-10).barycenter
    rival, method, threshold, their_error = fastest_of_pot(images, reg, exact)
    inputs = (images, GRID), (images.flatten(1), GRID.matrix())
    ours = [partial(td.barycenter, *pair, reg) for pair in inputs]
    seconds = [medians(call)[0] for call in ours]
    figures = []
    for kind, call, own, target in zip(("`Grid`", "a dense cost"), ours, seconds, (10, 3), strict=True):
        reached = error(call().barycenter, exact)
        assert reached <= ACCURACY, reached
        detail = f"{own:.3f} s to {reached:.0e}; POT's {method} {rival:.2f} s to {their_error:.0e}"
        what = f"Speed over POT, with {kind}, reg = {reg:g}"
        figures.append(Figure(what, rival / own, at_least=target, detail=detail))
    rival, geometry, their_error = fastest_of_ott(images, reg, exact)
    detail = f"{seconds[0]:.3f} s; OTT-JAX's {geometry} {rival:.2f} s to {their_error:.0e}"
    figures.append(
        Figure(f"Speed over OTT-JAX, with `Grid`, reg = {reg:g}", rival / seconds[0], detail=detail)
    )
    return figures, method, threshold


def backward(method, threshold=None):
    import ot  # noqa: F401, so that importing it is not counted

    images, cost = threes(50), GRID.matrix() if method.startswith("sinkhorn") else None
    target, logits = images[0].clone(), torch.zeros(50, dtype=torch.float64, requires_grad=True)
    images = (images + 1e-9).requires_grad_()  # so that every pixel's gradient exists for autograd too
    peaks, seconds = [peak_gigabytes()], []
    for _ in range(2):
        started, q, weights = (
            time.perf_counter(),
            images / images.sum((1, 2), keepdim=True),
            logits.softmax(0),
        )
        if method == "torchdec":
            p = td.nn.WassersteinBarycenter(GRID, 4e-3)(q, weights)
        else:
            p = pot(method, q, cost, 4e-3, weights, stopThr=float(threshold)).reshape(28, 28)
        gradient, _ = torch.autograd.grad((p - target).square().sum(), (images, logits))
        seconds.append(time.perf_counter() - started)
        peaks.append(peak_gigabytes())
    return {
        "seconds": min(seconds),
        "growth": peaks[1] - peaks[0],
        "gradient": (images * gradient).flatten().tolist(),
    }


def large():
    images = torch.nn.functional.interpolate(threes(100)[:, None], (256, 256), mode="bilinear")[:, 0]
    started = time.perf_counter()
    result = td.barycenter(images, td.ot.Grid((256, 256)), 4e-3)
    assert result.converged
    return {"seconds": time.perf_counter() - started, "rounds": result.rounds, "peak": peak_gigabytes()}


def apart(*arguments):
    return last_json([sys.executable, "-m", "benchmarks.barycenters", *arguments])


def main():
    figures, method, threshold = speed(threes(50), 4e-3)
    figures += speed(threes(50), 1e-3)[0]
    own, rival, big = apart("backward", "torchdec"), apart("backward", method, threshold), apart("large")
    apartness = np.linalg.norm(np.subtract(own["gradient"], rival["gradient"])) / np.linalg.norm(
        own["gradient"]
    )
    timing = (
        f"{own['seconds']:.2f} s; POT's {method} {rival['seconds']:.2f} s; gradients {apartness:.0e} apart"
    )
    memory = f"{1000 * own['growth']:.0f} MB; POT {1000 * rival['growth']:.0f} MB"
    run = f"float64, reg = 0.004: {big['rounds']} iterations in {big['seconds']:.0f} s"
    figures += [
        Figure("Forward plus backward: speed over POT", rival["seconds"] / own["seconds"], detail=timing),
        Figure(
            "Forward plus backward: POT's memory over ours", rival["growth"] / own["growth"], detail=memory
        ),
        Figure("Memory for 100 images of 256 × 256", big["peak"], "GB", at_most=2, detail=run),
    ]
    report(__file__, figures)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="ot")
    if len(sys.argv) > 1:
        print(json.dumps({"backward": backward, "large": large}[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
