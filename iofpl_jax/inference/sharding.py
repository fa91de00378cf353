"""Flow for a batch that is sharded over a mesh with explicit axes, as `jax.make_mesh` gives."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from iofpl_jax.io.pixels import Frames


def explicit_sharding(frames: list[Frames]) -> NamedSharding | None:
    shardings = (jax.typeof(each).sharding for each in frames if isinstance(each, jax.Array))
    return next((sharding for sharding in shardings if any(sharding.spec)), None)


def by_shard(flow: Callable[..., Array], sharding: NamedSharding, variables: Any, frames: list[Frames]) -> Array:
    """Each device takes whole pairs. The result is sharded as the frames were, but for their colours."""
    mesh, whole, pairs = sharding.mesh, PartitionSpec(), PartitionSpec(*sharding.spec[:-3])
    each_device = jax.shard_map(flow, mesh=mesh, in_specs=(whole, pairs), out_specs=pairs, check_vma=False)

    @jax.jit
    def sharded(variables: Any, frames: list[Frames]) -> Array:
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            result = each_device(jax.reshard(variables, whole), jax.reshard(frames, pairs))
            return jax.reshard(result, PartitionSpec(*sharding.spec[:-1]))

    return sharded(variables, frames)
