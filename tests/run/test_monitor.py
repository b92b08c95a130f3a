"""What Monitor writes, as TensorBoard's own readers see it."""

import math

import pytest
import torch
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator

import torchdec as td


def test_sampled_clients_losses_are_averaged_over_those_clients(tmp_path):
    net = td.Network("server", 6)
    model = td.Replicas(torch.nn.Identity(), net)
    with td.Monitor(tmp_path, net) as monitor:
        for nodes, mean in (([1, 4], 2.5), ([3], 3), ([], math.nan)):
            losses = model(torch.tensor(nodes).float(), nodes=nodes)
            logged = monitor.log(0, each=losses, mean=losses.mean(), everyone=torch.arange(6.0))
            assert [logged[name] for name in ("each", "mean", "everyone")] == pytest.approx(
                [mean, mean, 2.5], nan_ok=True
            )
        with pytest.raises(ValueError, match="each of 6 local nodes"):
            monitor.log(0, loss=torch.ones(5))
        with pytest.raises(ValueError, match="complex"):
            monitor.log(0, loss=torch.ones(6).cfloat())


def test_the_consensus_error_counts_imaginary_parts(tmp_path):
    net = td.Network("ring", 2)
    x = net.replicate(torch.ones(1).cfloat())
    x.data += torch.tensor([[0.5j], [-0.5j]])
    with td.Monitor(tmp_path, net) as monitor:
        assert monitor.log(0, params=[x])["consensus_error"] == 0.5


def test_a_histogram_shows_the_nodes_with_a_finite_value(tmp_path):
    with (
        td.Monitor(tmp_path, td.Network("ring", 4)) as monitor,
        pytest.warns(UserWarning, match="on 1 nodes"),
    ):
        monitor.histogram(7, "accuracy", torch.tensor([0.25, 1, math.nan, 0.5]))
    (event,) = event_accumulator.EventAccumulator(str(tmp_path)).Reload().Histograms("accuracy")
    shown = event.histogram_value
    assert (event.step, shown.num, shown.min, shown.max, shown.sum) == (7, 3, 0.25, 1, 1.75)


def test_every_resume_shows_one_value_a_step_in_both_readers(tmp_path):
    net = td.Network("ring", 4)
    for resumed, last in ((None, 15), (10, 20), (17, 22)):
        with td.Monitor(tmp_path, net, resume_step=resumed) as monitor:
            for step in range((resumed or 0) + 1, last + 1):
                monitor.log(step, loss=1.0)
        new = plugin_event_accumulator.EventAccumulator(str(tmp_path)).Reload().Tensors("loss")
        old = event_accumulator.EventAccumulator(str(tmp_path)).Reload().Scalars("loss")
        assert [event.step for event in new] == [event.step for event in old] == list(range(1, last + 1))
