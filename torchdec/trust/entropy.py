"""Random numbers that nobody can repeat. Whoever knew the seed of a noise could subtract it.

They come from OpenSSL's cryptographic generator, which the operating system's entropy seeds and which is ten
times as fast as reading that entropy itself. Nothing here has a state that could be copied or saved.
"""

import math
from ssl import RAND_bytes

import numpy as np
import torch
from torch import Tensor

AT_ONCE = 2**16  # normal values, so that the temporaries stay in the cache
_TWISTER = slice(24, 24 + 624 * 8)  # the Mersenne Twister's words, in the state of torch's CPU generator


def uniform(*shape: int) -> np.ndarray:
    """In (0, 1], as float64."""
    return ((_words(math.prod(shape)) >> 11).view(np.int64) + 1).reshape(shape) * 2.0**-53


def normal(like: Tensor) -> Tensor:
    """Standard normal values of the shape, dtype and device of `like`, by Box and Muller's transform."""
    if like.is_complex():  # each of the two parts needs the whole noise
        return torch.view_as_complex(normal(torch.view_as_real(like)))
    values = torch.empty(like.numel(), dtype=torch.promote_types(like.dtype, torch.float32))
    for part in values.split(AT_ONCE):
        # Small uniform values keep their digits in float32 too, so the tails reach 8.5 standard deviations.
        first, second = torch.from_numpy(uniform(2, (len(part) + 1) // 2)).to(values.dtype)
        radius, angle = first.log_().mul_(-2).sqrt_(), second.mul_(2 * math.pi)
        part.copy_(torch.stack([angle.cos(), angle.sin()]).mul_(radius).flatten()[: len(part)])
    return values.view(like.shape).to(like)


def generator(device: torch.device) -> torch.Generator:
    """For other libraries, which draw from a torch generator."""
    made = torch.Generator(device).manual_seed(int(_words(1)[0]))
    if device.type == "cpu":  # which ignores all but 32 bits of a seed: few enough to try them all
        state = made.get_state()
        state[_TWISTER] = torch.from_numpy((_words(624) >> 32).view(np.uint8))
        made.set_state(state)
    return made


def _words(count: int) -> np.ndarray:
    return np.frombuffer(RAND_bytes(8 * count), np.uint64)
