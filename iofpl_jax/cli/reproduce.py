"""Run the paper's whole schedule, and write one report.

It trains on Chairs2, Things, Sintel and KITTI, scores each model, and writes the submissions. The same command
resumes. Any --config.KEY=VALUE goes to every stage.
"""

import argparse
from pathlib import Path

from iofpl_jax.cli import hosts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--root", required=True, metavar="DIR", help="the folder that holds all the datasets")
    parser.add_argument("--workdir", type=Path, required=True, help="where the stages and the report go")
    parser.add_argument("--variant", default="", help="for every stage, such as r8 or baseline+stop")
    parser.add_argument("--plan", action="store_true", help="check everything, print the plan, and stop")
    hosts.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    hosts.join(arguments)

    from iofpl_jax.reproduction import running, schedule
    from iofpl_jax.training.devices import is_writer

    planned = schedule.make_schedule(arguments.root, arguments.workdir, arguments.variant, arguments.overrides)
    if is_writer():
        print(schedule.describe(planned), flush=True)
    if not arguments.plan and (report := running.run_schedule(planned)):
        print(f"\n{report}\n\nSee {arguments.workdir / 'report.md'}.")
