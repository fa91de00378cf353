"""Flow for a batch that is sharded over a mesh with explicit axes, as `jax.make_mesh` gives."""

from functools import partial

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from iofpl_jax.inference.prediction import flow_of
from iofpl_jax.io.pixels import Frames
from iofpl_jax.models import ModelConfig, Variables


def explicit_sharding(frames: list[Frames]) -> NamedSharding | None:
    shardings = (jax.typeof(each).sharding for each in frames if isinstance(each, jax.Array))
    return next((sharding for sharding in shardings if any(sharding.spec)), None)


@partial(jax.jit, static_argnums=(0, 1))
def by_shard(config: ModelConfig, sharding: NamedSharding, variables: Variables, frames: list[Frames]) -> Array:
    """Each device takes whole pairs. The result is sharded as the frames were, but for their colours."""
    mesh, whole, pairs = sharding.mesh, PartitionSpec(), PartitionSpec(*sharding.spec[:-3])
    flow = jax.shard_map(partial(flow_of, config), mesh=mesh, in_specs=(whole, pairs), out_specs=pairs, check_vma=False)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        result = flow(jax.reshard(variables, whole), jax.reshard(frames, pairs))
        return jax.reshard(result, PartitionSpec(*sharding.spec[:-1]))
