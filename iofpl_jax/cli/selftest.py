"""Check that iofpl-jax is right on this machine's devices, that it learns, and how fast it trains.

It needs no data and no network, and takes a few minutes. The exit status is 1 if a check fails.
"""

import argparse
from pathlib import Path

_CHECKS = ("operators", "step", "learning", "speed")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results there, as they come")
    parser.add_argument("--only", nargs="+", choices=_CHECKS, default=_CHECKS, help="run just these checks")


def run(arguments: argparse.Namespace) -> int:
    from iofpl_jax.selftest.report import run_checks

    return 0 if run_checks([name for name in _CHECKS if name in arguments.only], arguments.json) else 1
