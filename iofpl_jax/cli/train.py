"""Train a model, or resume its training.

Set any config key with --config.KEY=VALUE, as in --config.train.steps=1000.
"""

import argparse
import logging
import re
import signal
from pathlib import Path

from iofpl_jax.cli import options
from iofpl_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", required=True, help=options.CONFIG_HELP)
    parser.add_argument("--workdir", type=Path, help="where the run is kept (default: runs/CONFIG)")
    parser.add_argument("--all-stages", action="store_true", help="of a shipped model's recipe, from random weights")
    hosts = parser.add_argument_group("several hosts")
    hosts.add_argument("--distributed", action="store_true", help="join a Slurm, Open MPI or Cloud TPU job")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="process 0's address, to join the hosts by hand")
    hosts.add_argument("--processes", type=int, help="with --coordinator: how many there are")
    hosts.add_argument("--process-id", type=int, help="with --coordinator: this one's number, from 0")


def run(arguments: argparse.Namespace) -> None:
    _join_hosts(arguments)

    from iofpl_jax import training
    from iofpl_jax.training.stages import train_stages

    workdir = arguments.workdir or Path("runs", options.run_name(arguments.config))
    if arguments.all_stages:
        train_stages(arguments.config, arguments.overrides, workdir)
    else:
        training.train_and_evaluate(training.load_config(arguments.config, arguments.overrides), workdir)


def _join_hosts(arguments: argparse.Namespace) -> None:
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
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(
                f"No cluster was detected ({error}) Give --coordinator, --processes and --process-id."
            ) from error
    if jax.distributed.is_initialized():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # JAX's preemption service would swallow it during start-up.
    if jax.process_index() > 0:
        logging.getLogger("iofpl_jax").setLevel(logging.WARNING)
