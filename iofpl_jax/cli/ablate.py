"""Train rows of an ablation over several seeds, and tabulate their errors.

The same command resumes an interrupted ablation. Set a config key for all rows with --config.KEY=VALUE.
"""

import argparse
from pathlib import Path

from iofpl_jax.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "rows",
        nargs="+",
        metavar="ROW",
        help="names or patterns such as 'small/*'; with --config, variants or KEY=VALUE",
    )
    parser.add_argument("--config", default="ablation", help="a config to vary (default: configs/ablation.py's rows)")
    parser.add_argument("--workdir", type=Path, required=True, help="where the runs, the table and the curves go")
    parser.add_argument("--seeds", type=options.positive(int), default=3, help="runs for each row (default: 3)")
    parser.add_argument(
        "--score",
        nargs="+",
        default=[],
        metavar="NAME[:SPLIT]",
        help="datasets to score (default: the paper's, if found)",
    )
    parser.add_argument(
        "--root", default="", metavar="DIR", help="the folder that holds those datasets (default: data.root)"
    )


def run(arguments: argparse.Namespace) -> None:
    from iofpl_jax.studies.ablation import run_ablation

    scored = [(name, split) for name, _, split in (word.partition(":") for word in arguments.score)]
    table = run_ablation(
        arguments.config,
        arguments.rows,
        arguments.workdir,
        seeds=arguments.seeds,
        overrides=arguments.overrides,
        scored=scored,
        root=arguments.root,
    )
    print(table)
