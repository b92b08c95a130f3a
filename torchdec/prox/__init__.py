"""Regularizers and feasible sets, given to a parameter group as `prox=`."""

from torchdec.prox.base import Prox
from torchdec.prox.operators import L1, Ball, Box, Simplex

__all__ = ["L1", "Ball", "Box", "Prox", "Simplex"]
