"""Our optimizers inside other people's machinery: torch.compile, and the proxies of frameworks."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch._C._dynamo import eval_frame

Step = TypeVar("Step", bound=Callable[..., Any])

_compilers: list[Any] = []  # of the compiled steps under way


def uncompiled(step: Step) -> Step:
    """Keep torch.compile out of a step's communication. Unlike torch's decorator, this imports nothing."""

    def outside(*args: Any, **kwargs: Any) -> Any:
        _compilers.append(eval_frame.set_eval_frame(None))
        try:
            return step(*args, **kwargs)
        finally:
            eval_frame.set_eval_frame(_compilers.pop())

    @functools.wraps(step)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or eval_frame.get_eval_frame_callback():
            return _skipping(outside)(*args, **kwargs)
        return step(*args, **kwargs)

    return cast(Step, guarded)


def compiled_if_asked(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function`, compiled if the step around it was given to torch.compile."""
    if not _compilers:
        return function(*args)
    eval_frame.set_eval_frame(_compilers[-1])
    try:
        return function(*args)
    finally:
        eval_frame.set_eval_frame(None)


def _skipping(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compiler.disable(function, recursive=False)


def forward_to_the_original(proxy: type, base: type) -> None:
    """Lightning's proxies subclass the optimizer, so its methods would run on an object without its state."""
    foreign = [kind for kind in proxy.__mro__ if not issubclass(kind, base) and "__getattr__" in vars(kind)]
    if foreign and isinstance(getattr(foreign[0], "optimizer", None), property):
        for name in dir(proxy):
            if not name.startswith("_") and not hasattr(foreign[0], name):
                setattr(proxy, name, _forwarded(name))


def _forwarded(name: str) -> property:
    return property(
        lambda proxy: getattr(proxy.optimizer, name),
        lambda proxy, value: setattr(proxy.optimizer, name, value),
    )
