"""Decentralized and federated training for PyTorch."""

import lazy_loader

# The names of __init__.pyi load on first use, so that `torchdec --help` need not import torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.2.0"
