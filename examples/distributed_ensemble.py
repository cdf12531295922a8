"""An ensemble of pendulums, shared between processes with `jax.distributed`.

Without arguments it starts two processes on this machine. On a cluster, run it once on each host:

    python distributed_ensemble.py --coordinator HOST:PORT --processes N --index I
"""

import argparse
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxmork as jm


def squared_angles(gravity, starts):
    def member(start):
        sol = jm.solve(lambda t, y, g: -g * jnp.sin(y[0]), (0, 5), jm.Jet(start, 0.0), gravity, throw=False)
        return sol.y[0] ** 2

    return jax.vmap(member)(starts)


def work(coordinator, processes, index):
    # Everything is given, so JAX need not ask a scheduler or a cloud provider, nor listen on other addresses.
    jax.distributed.initialize(
        coordinator,
        processes,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )
    mesh = Mesh(np.array(jax.devices()), ("members",))
    starts = np.linspace(0.1, 2.0, 32 * mesh.size, dtype=np.float32)
    shards = jax.make_array_from_callback(starts.shape, NamedSharding(mesh, P("members")), starts.__getitem__)
    spread = jax.shard_map(squared_angles, mesh=mesh, in_specs=(P(), P("members")), out_specs=P("members"))
    mean, slope = jax.jit(jax.value_and_grad(lambda g, x: spread(g, x).mean()))(1.0, shards)
    print(f"process {index} of {jax.process_count()}: mean {float(mean):.6f}, gradient {float(slope):.6f}")


def start_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--coordinator", address, "--processes", "2", "--index"]
    workers = [subprocess.Popen([*command, str(index)]) for index in range(2)]
    try:
        return max(abs(worker.wait(timeout=240)) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--index", type=int)
    options = parser.parse_args()
    if options.coordinator is None:
        sys.exit(start_two_processes())
    work(options.coordinator, options.processes, options.index)
