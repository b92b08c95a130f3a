"""torch's own data parallelism beside a network. Inside a node it is welcome; across nodes it undoes them."""

import functools
import gc
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar
from weakref import WeakSet

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torchdec.network.averaging import shown
from torchdec.network.network import Network
from torchdec.network.stacked import is_sharded

T = TypeVar("T")

_LAYOUT = "keep it inside a host, and give td.Network a group with one rank of each host"
_found: WeakSet[Any] = WeakSet()


def instances(kind: type[T]) -> list[T]:
    """The live objects of a class, for wrappers that leave no trace on what they wrap. Takes milliseconds.

    A script's gc.freeze() hides objects from the search, so those found once are remembered. Ask early.
    """
    kinds = [kind]
    for each in kinds:
        kinds += each.__subclasses__()
    _found.update(each for each in gc.get_referrers(*kinds) if type(each) in kinds)
    return [each for each in _found if isinstance(each, kind)]


def mesh_ranks(parameters: Iterable[Any]) -> set[int]:
    """The global ranks that hold shards of these parameters."""
    meshes = {p.device_mesh for p in parameters if is_sharded(p)}
    return {rank for mesh in meshes for rank in mesh.mesh.flatten().tolist()}


def ddp_wrappers() -> list[DistributedDataParallel]:
    if not (dist.is_available() and dist.is_initialized()):
        return []
    return [each for each in instances(DistributedDataParallel) if hasattr(each, "reducer")]


def ddp_ranks(parameters: Iterable[Tensor]) -> set[int]:
    """The global ranks that all-reduce these parameters' gradients."""
    return {rank for group in _ddp_groups(parameters) for rank in dist.get_process_group_ranks(group)}


def largest_in_node(value: int, parameters: Sequence[Tensor]) -> int:
    """The largest value among the ranks that hold shards or copies of these parameters. All must call it."""
    if not (dist.is_available() and dist.is_initialized()):
        return value
    meshes = dict.fromkeys(p.device_mesh for p in parameters if is_sharded(p))  # type: ignore[attr-defined]
    largest = torch.tensor(value, device=parameters[0].device)
    for group in [*(group for mesh in meshes for group in mesh.get_all_groups()), *_ddp_groups(parameters)]:
        dist.all_reduce(largest, dist.ReduceOp.MAX, group)
    return int(largest)


def zero_ranks(optimizer: Any) -> set[int]:
    """The global ranks that share out this optimizer's state."""
    return set(dist.get_process_group_ranks(optimizer.process_group)) if is_zero(optimizer) else set()


def check_shards(parameters: Iterable[Tensor], net: Network) -> None:
    if _spans_nodes(mesh_ranks(parameters), net):
        raise ValueError(
            "the parameters' device mesh spans several nodes of the network, which would all-reduce "
            'gradients or mix unlike shards: write fully_shard(model, mesh=mesh["shard"]) and '
            'td.Network(..., group=mesh.get_group("replicate"))'
        )


def check_zero(optimizer: Any, net: Network) -> None:
    if _spans_nodes(zero_ranks(optimizer), net):
        raise ValueError(
            "ZeroRedundancyOptimizer spans several nodes, so each tensor would get one node's gradient "
            f"alone: use the plain optimizer, or {_LAYOUT}"
        )


def check_whole(parameters: Sequence[Tensor], optimizer: Any, net: Network, *, copies: bool = True) -> None:
    """For what takes the norm of a whole model. Without `copies`, a node must not span processes."""
    if any(map(is_sharded, parameters)):
        raise ValueError(
            "clip and tolerate need the norm of a whole model, and FSDP2 holds a shard: remove it"
        )
    if not copies and net.transport.world > 1 and len(ddp_ranks(parameters) | zero_ranks(optimizer)) > 1:
        raise ValueError(
            "each of DistributedDataParallel's copies would release the round with a noise of its own: "
            "remove it, and make each process a client"
        )


def is_zero(optimizer: Any) -> bool:
    return any(kind.__name__ == "ZeroRedundancyOptimizer" for kind in type(optimizer).__mro__)


def warn_of_ddp(parameters: Iterable[Tensor], net: Network, user: str) -> None:
    if net.transport.ranks > 1 and _spans_nodes(ddp_ranks(parameters), net):
        warnings.warn(
            f"the model is still wrapped in DistributedDataParallel, which all-reduces every gradient, so "
            f"{user} only adds traffic. Remove the wrapper, or {_LAYOUT}. Under Trainer, Lightning, Fabric "
            "or Accelerate, which add it for you, use torchdec.integrations",
            stacklevel=2,
        )


def guard_distributed_checkpoints(net: Network, ours: type) -> None:
    """torch.distributed.checkpoint has no hooks, and takes all ranks for replicas. So it is patched."""
    if dist.is_available():
        _refuse_optimizers(ours)
        if net.transport.ranks > 1:
            _keep_one_model()


@functools.cache
def _refuse_optimizers(ours: type) -> None:
    from torch.distributed.checkpoint import state_dict

    original = state_dict._init_optim_state  # the first thing that getting and setting do

    def checked(optimizer: Any) -> None:
        if isinstance(optimizer, ours) or isinstance(getattr(optimizer, "optimizer", None), ours):
            raise TypeError(
                f"torch.distributed.checkpoint would drop {type(optimizer).__name__}'s state, which differs "
                "from node to node: use td.save(folder, net, model=model, optimizer=opt) and td.load"
            )
        original(optimizer)

    state_dict._init_optim_state = checked  # type: ignore[assignment]


@functools.cache
def _keep_one_model() -> None:
    from torch.distributed.checkpoint import DefaultSavePlanner

    original = DefaultSavePlanner.create_global_plan

    def planned(planner: DefaultSavePlanner, all_plans: list[Any]) -> Any:
        planner.dedup_save_to_lowest_rank = True  # else each tensor comes from another node
        offered = [item.index for plan in all_plans for item in plan.items if item.tensor_data]
        if len(set(offered)) < len(offered) and not shown:
            warnings.warn(
                "torch.distributed.checkpoint takes the nodes for replicas, and keeps node 0 alone: save "
                "inside `with net.averaging(model)` for their mean, or use td.save to resume them all",
                stacklevel=2,
            )
        return original(planner, all_plans)

    DefaultSavePlanner.create_global_plan = planned  # type: ignore[method-assign,assignment]


def _ddp_groups(parameters: Iterable[Tensor]) -> list[Any]:
    own = set(parameters)
    groups = {each.process_group for each in ddp_wrappers() if not own.isdisjoint(each.parameters())}
    return sorted(groups, key=dist.get_process_group_ranks)


def _spans_nodes(ranks: Iterable[int], net: Network) -> bool:
    return len(set(ranks).intersection(net.transport.members)) > 1
