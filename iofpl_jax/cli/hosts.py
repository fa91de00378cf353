"""Joining several processes into one run, each with its share of the GPUs."""

import argparse
import logging
import os
import re
import signal
from collections.abc import Mapping

from iofpl_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    hosts = parser.add_argument_group("several hosts")
    hosts.add_argument("--distributed", action="store_true", help="join a Slurm, Open MPI or Cloud TPU job")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="process 0's address, to join the hosts by hand")
    hosts.add_argument("--processes", type=int, help="with --coordinator: how many there are")
    hosts.add_argument("--process-id", type=int, help="with --coordinator: this one's number, from 0")


def are_several(arguments: argparse.Namespace) -> bool:
    return "distributed" in arguments and (arguments.distributed or bool(arguments.coordinator))


def join(arguments: argparse.Namespace) -> None:
    import jax

    by_hand = (arguments.coordinator, arguments.processes, arguments.process_id)
    if None not in by_hand:
        # An address is bound as given. A host's name is not, as it often means loopback on that host itself.
        is_address = re.fullmatch(r"([\d.]+|\[.*\]|localhost):\d+", arguments.coordinator)
        bound = arguments.coordinator if is_address else None
        jax.distributed.initialize(*by_hand, cluster_detection_method="deactivate", coordinator_bind_address=bound)
    elif by_hand != (None, None, None):
        raise InputError("Give --coordinator, --processes and --process-id together.")
    elif arguments.distributed:
        gpus = slurm_gpus(os.environ)
        try:
            jax.distributed.initialize(local_device_ids=gpus)
        except ValueError as error:
            raise InputError(
                f"No cluster was detected ({error}) Give --coordinator, --processes and --process-id."
            ) from error
    if jax.distributed.is_initialized():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX's preemption service would swallow it during start-up.
    if jax.process_index() > 0:
        logging.getLogger("iofpl_jax").setLevel(logging.WARNING)


def slurm_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """This task's GPUs, counted among those that it sees. JAX would take just one: the task's own number."""
    if "SLURM_LOCALID" not in environment or {"OMPI_COMM_WORLD_RANK", "JAX_LOCAL_DEVICE_IDS"} & {*environment}:
        return None
    on_node = int(environment.get("SLURM_GPUS_ON_NODE", 0))
    visible = len(re.findall("[^,]+", environment.get("CUDA_VISIBLE_DEVICES", ""))) or on_node
    counts = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE", "1")  # "4(x2),3"
    by_node = [int(n) for n, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", counts) for _ in range(int(times or 1))]
    tasks = by_node[min(int(environment.get("SLURM_NODEID", 0)), len(by_node) - 1)]
    asked = re.search(r"gpu\S*?[:=](\d+)(?:,|$)", environment.get("SLURM_TRES_PER_TASK", ""))
    per_task = environment.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2] or (asked[1] if asked else 0)
    if visible <= int(per_task) or visible < max(on_node, tasks):  # Slurm shows each task only its own.
        return [*range(visible)] or None
    if visible % tasks:
        raise InputError(
            f"{tasks} tasks cannot share a node's {visible} GPUs evenly. Use one task for each node or GPU."
        )
    share, task = visible // tasks, int(environment["SLURM_LOCALID"])
    return [*range(task * share, (task + 1) * share)]
