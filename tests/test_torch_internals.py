"""The private parts of torch that the library leans on. After installing a newer torch, run this first."""

import functools
import importlib

import pytest
import torch

NAMES = [
    "torch.utils._pytree:tree_map",
    "torch.nn.modules.module:_global_forward_hooks",
    "torch.nn.modules.module:_global_forward_pre_hooks",
    "torch.nn.modules.batchnorm:_NormBase",
    "torch._C._dynamo.eval_frame:set_eval_frame",
    "torch._C._dynamo.eval_frame:get_eval_frame_callback",
    "torch.distributed.checkpoint.state_dict:_init_optim_state",
    "torch.nn.utils.clip_grad:_clip_grads_with_norm_",
    "torch._C:DisableTorchFunctionSubclass",
    "torch._C:_is_alias_of",
    "torch.distributed:ProcessGroup.get_group_store",
    *(f"torch:_foreach_{name}" for name in ("add_", "sub_", "div_", "copy_", "zero_", "norm")),
]


@pytest.mark.parametrize("name", NAMES)
def test_the_name_exists(name):
    module, _, path = name.partition(":")
    assert functools.reduce(getattr, path.split("."), importlib.import_module(module)) is not None


def test_a_scaler_steps_an_optimizer_that_unscales_even_after_an_overflow():
    x, seen = torch.nn.Parameter(torch.ones(1)), []
    opt, scaler = torch.optim.SGD([x]), torch.amp.GradScaler("cpu", 4.0)
    opt._step_supports_amp_scaling = True
    opt.step = lambda: seen.append((float(opt.grad_scale), float(opt.found_inf)))
    scaler.scale(x * torch.inf).backward()
    scaler.step(opt)
    assert seen == [(4, 1)]


def test_recurrent_layers_and_compiled_functions_keep_their_attributes():
    layer = torch.nn.RNN(1, 1)
    assert layer._flat_weights[0] is layer.weight_ih_l0
    assert (
        torch.compile(test_the_name_exists, backend="eager")._torchdynamo_orig_callable
        is test_the_name_exists
    )
