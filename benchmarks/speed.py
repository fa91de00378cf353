"""Speed and memory beside the PyTorch peer, in turns on an idle machine. `make benchmark` runs this."""

import argparse
import os
from collections.abc import Callable
from functools import partial

from benchmarks.timing import command, in_turns, measure, print_header, print_row

Contender = Callable[..., list[str]]
ours: Contender = partial(command, "ours")


def cost_volumes(peer: Contender) -> None:
    contenders = {"PyTorch `grid_sample`": peer("cost_volume")}
    contenders |= {f"`{name}`": ours("cost_volume", name) for name in ("reference", "xla", "native")}
    forms = dict(zip(contenders, in_turns(*contenders.values()), strict=True))
    baselines = list(forms.values())[:2]
    print_header("form", "forward", "with backward", "against PyTorch", "against `reference`", "scratch")
    for name, figures in forms.items():
        keys = ("forward", "with_backward")
        ratios = (" / ".join(f"{other[key] / figures[key]:.1f}×" for key in keys) for other in baselines)
        scratch = f"{figures['scratch_mb']:,.0f} MB" if "scratch_mb" in figures else ""
        print_row(name, *(f"{figures[key]:.3f} s" for key in keys), *ratios, scratch)


def networks(peer: Contender) -> None:
    print_header("HD³", "ptlflow", "ours", "ratio", "peak memory, ptlflow / ours")
    for label, *task in (
        ("inference, 384×512", "inference", 384, 512),
        ("inference, 448×1024", "inference", 448, 1024),
        ("training step, 2 pairs at 384×512", "training"),
    ):
        theirs, own = in_turns(peer(*task), ours(*task))
        times = (f"{theirs['seconds']:.2f} s", f"{own['seconds']:.2f} s", f"{theirs['seconds'] / own['seconds']:.1f}×")
        print_row(label, *times, f"{theirs['peak_mb']:,.0f} / {own['peak_mb']:,.0f} MB")


def variants() -> None:
    names = {"zoo": "HD³", "r4": "IOFPL, range 4", "r8": "IOFPL, range 8"}
    predicting = in_turns(*(ours("inference", 384, 512, name) for name in names))
    training = in_turns(*(ours("training", name) for name in names), turns=3)
    print_header("model", "inference, 384×512", "training step, 2 pairs")
    for row, label in enumerate(names.values()):
        times = ((column[row]["seconds"], column[0]["seconds"]) for column in (predicting, training))
        print_row(label, *(f"{seconds:.2f} s ({seconds / first:.1f}×)" for seconds, first in times))

    counts = measure("ours", "arithmetic", 384, 512)
    rate = counts["gflop"] / predicting[0]["seconds"]
    print(
        f"\nHD³ at 384×512 is {counts['gflop']:.0f} GFLOP, so {rate:.0f} GFLOP/s: "
        f"{rate / counts['peak_gflops']:.0%} of a large matrix product's {counts['peak_gflops']:.0f} GFLOP/s."
    )


def scaling() -> None:
    small, large = in_turns(*(ours("inference", *size, "r4") for size in ((384, 512), (1280, 1536))), turns=3)
    print_header("IOFPL inference", "384×512", "1280×1536 (10× the pixels)", "growth")
    for label, key in (("seconds", "seconds"), ("scratch, MB", "scratch_mb"), ("peak memory, MB", "peak_mb")):
        print_row(label, f"{small[key]:,.2f}", f"{large[key]:,.2f}", f"{large[key] / small[key]:.1f}×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer_python", help="the Python of an environment with PyTorch and ptlflow")
    parser.add_argument("--only", choices=("cost-volumes", "networks", "variants", "scaling"))
    arguments = parser.parse_args()
    os.environ["JAX_PLATFORMS"] = "cpu"
    peer = partial(command, "peer", python=arguments.peer_python)
    parts = {"cost-volumes": partial(cost_volumes, peer), "networks": partial(networks, peer)}
    parts |= {"variants": partial(variants), "scaling": partial(scaling)}
    for name, part in parts.items():
        if arguments.only in (None, name):
            part()


if __name__ == "__main__":
    main()
