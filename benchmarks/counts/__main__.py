import torch

from benchmarks.common import refuse_missed, show
from benchmarks.counts import dual_and_saddle, finite_sums, smooth

torch.set_num_threads(1)
refuse_missed(
    [show(figure) for family in (smooth, finite_sums, dual_and_saddle) for figure in family.figures()]
)
