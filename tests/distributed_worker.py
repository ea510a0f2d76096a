"""One of two processes that solve a sharded batch together. Arguments: the port, and this one's rank."""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import ipmjax

address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address, initialization_timeout=120)
mesh, spread = jax.make_mesh((2,), ("batch",)), PartitionSpec("batch")
targets = np.array([-1, 1, 2, 3], np.float32)
targets = jax.make_array_from_callback((4,), NamedSharding(mesh, spread), lambda index: targets[index])


@jax.shard_map(mesh=mesh, in_specs=(PartitionSpec(), spread), out_specs=PartitionSpec())
def total(weight, targets):
    x = jax.vmap(lambda target: ipmjax.solve_qp(1, -weight * target, lb=0).x)(targets)
    return jax.lax.psum(x.sum(), "batch")


with jax.set_mesh(mesh):
    print(*(f"{float(v):.3f}" for v in jax.jit(jax.value_and_grad(total))(2.0, targets)))
jax.distributed.shutdown()
