"""Check a dataset, draw its augmented samples, or prepare it as TFDS records."""

import argparse
import contextlib
import dataclasses
import io
from pathlib import Path

from iofpl_jax.cli import options
from iofpl_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")

    check = actions.add_parser("check", help="count the pairs, read every file, and give statistics")
    options.add_dataset(check, default_split="all")
    options.add_task(check, default="flow")
    check.set_defaults(action=_check)

    show = actions.add_parser("show", help="draw augmented samples, as training sees them", allow_abbrev=False)
    show.add_argument("--config", default="chairs2", help="whose augmentation to use; --config.KEY=VALUE works too")
    show.add_argument("--dataset", metavar="NAME", help="(default: the config's)")
    show.add_argument("--root", metavar="DIR")
    show.add_argument("--split")
    show.add_argument("--count", type=options.positive(int), default=4, help="how many pairs (default: 4)")
    show.add_argument("-o", "--output", type=Path, help="(default: samples.png)")
    options.add_overwrite(show)
    show.set_defaults(action=_show)

    prepare = actions.add_parser("prepare", help="write a download as TFDS ArrayRecord files")
    options.add_dataset(prepare, default_split=None)
    options.add_task(prepare, default="flow")
    prepare.add_argument(
        "-o", "--output", type=Path, required=True, help="the TFDS data folder; use it as a root later"
    )
    prepare.set_defaults(action=_prepare)


def run(arguments: argparse.Namespace) -> int | None:
    return arguments.action(arguments)


def _check(arguments: argparse.Namespace) -> int:
    from iofpl_jax.data import check

    dataset = options.open_dataset(arguments, arguments.task)
    for line in (*check.count_lines(dataset, arguments.root), f"Reading {dataset.split}: {len(dataset):,} pairs"):
        print(line, flush=True)
    findings = check.inspect(dataset)
    print("\n".join(check.finding_lines(dataset, findings)))
    return 2 if findings.problems else 0


def _show(arguments: argparse.Namespace) -> None:
    from iofpl_jax import viz
    from iofpl_jax.data import pipeline
    from iofpl_jax.io import write_image
    from iofpl_jax.training.config_files import load_config, typed
    from iofpl_jax.viz.panels import example_row

    config = typed(load_config(arguments.config, arguments.overrides))
    chosen = {"name": arguments.dataset, "root": arguments.root, "split": arguments.split}
    data = dataclasses.replace(config.data, **{key: value for key, value in chosen.items() if value})
    datasets = data.open_training(config.model.task)
    extras = pipeline.Extras(backward=any(dataset.has_backward for dataset in datasets))
    examples = pipeline.example_stream(datasets, data, extras, config.seed)
    rows = [example_row(examples[index], config.model.components) for index in range(arguments.count)]
    write_image(output := arguments.output or Path("samples.png"), viz.panel(rows))
    print(f"Wrote {output}.")


def _prepare(arguments: argparse.Namespace) -> None:
    from iofpl_jax.data.layouts import layout_of
    from iofpl_jax.data.sources import existing_root
    from iofpl_jax.datasets.builders import BUILDERS, tfds

    task = arguments.task
    if arguments.dataset == "synthetic":
        raise InputError("Synthetic scenes are drawn as they are needed, so there is nothing to prepare.")
    layout_of(arguments.dataset, task)
    root = existing_root(arguments.dataset, arguments.root)
    tfds.disable_progress_bar()
    builder = BUILDERS[arguments.dataset](root=root, config=task, data_dir=arguments.output.absolute())
    already = builder.is_prepared()
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # TFDS speaks of downloading, which does not happen.
            builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot write {builder.data_dir}: {error}. If the disk is full, free some space.") from error
    splits = ", ".join(f"{name} {split.num_examples:,}" for name, split in builder.info.splits.items())
    print(f"{'Already prepared; delete it to start again' if already else 'Prepared'}: {builder.data_dir} ({splits}).")
