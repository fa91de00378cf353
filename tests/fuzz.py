"""Feeds damaged files to the parsers that we wrote, under caps on memory and time. Only InputError may come out.

python -m tests.fuzz FOLDER [CASES_FOR_EACH_FILE [SEED]]
"""

import io as memory
import json
import random
import re
import resource
import signal
import sys
import traceback
import warnings
import zipfile
from pathlib import Path

import numpy as np

from iofpl_jax import InputError, io
from iofpl_jax.data import open_dataset
from iofpl_jax.weights.exported import write_exported
from iofpl_jax.weights.stored import read_weights
from iofpl_jax.weights.torch_files import read_state_dict
from tests import toys

_SECONDS, _BYTES = 30, 2**30
_NUMBERS = [b"0", b"-1", b"2147483648", b"9" * 30, b"9" * 5000, b"1e999", b"nan", b"4.0", b"()"]
_WORDS = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\0\x80", b"\n", b'"', b",", b"/..", b"x" * 300]
_VALUES = [
    None,
    "",
    "x",
    -1,
    0,
    3,
    4.0,
    10**6,
    10**400,
    float("nan"),
    float("inf"),
    True,
    [],
    [[]],
    [1e9] * 9,
    {},
    {"a": 1},
]


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 6])):
        at = rng.randrange(max(1, min(len(content), rng.choice([16, 160, 10**9]))))  # Headers matter most.
        kind, word = rng.randrange(6), rng.choice(_WORDS)
        if kind == 0:
            del content[at : at + rng.choice([1, 4, 10**9])]
        elif kind == 1:
            content[at : at + len(word) * rng.randrange(2)] = word
        elif kind == 2 and (numbers := [*re.finditer(rb"\d+", bytes(content[:400]))]):
            content[slice(*rng.choice(numbers).span())] = rng.choice(_NUMBERS)
        else:
            content[at : at + 1] = rng.randbytes(1)
    return bytes(content)


def damaged_inside(content, rng):
    """A zip file's checksums would stop most damage before it reached a parser."""
    with zipfile.ZipFile(memory.BytesIO(content)) as old, zipfile.ZipFile(result := memory.BytesIO(), "w") as new:
        names = old.namelist()
        victim = rng.choice([names[0], rng.choice(names)])
        for name in names:
            new.writestr(name, damaged(old.read(name), rng) if name == victim else old.read(name))
    return result.getvalue()


def damaged_header(content, rng):
    arrays = dict(np.load(memory.BytesIO(content)))
    header = json.loads(str(arrays["iofpl_header"]))
    section = rng.choice([header, header["model"]["cues"], *[header["model"]] * 6])
    section[rng.choice([*section])] = rng.choice(_VALUES)
    np.savez(result := memory.BytesIO(), **arrays | {"iofpl_header": np.array(json.dumps(header))})
    return result.getvalue()


def subjects(folder):
    """A healthy file, its reader, and the ways to damage it."""
    flow = np.random.default_rng(0).normal(size=(3, 4, 2))
    for suffix in (".flo", ".png", ".pfm", ".npy"):
        io.write_flow(folder / f"flow{suffix}", flow)
        yield folder / f"flow{suffix}", io.read_flow, [damaged]
    for suffix in (".ppm", ".tif"):
        io.write_image(folder / f"frame{suffix}", np.zeros((3, 4, 3)))
        yield folder / f"frame{suffix}", io.read_image, [damaged]
    for name, gap in (("pairs.txt", " "), ("pairs.csv", ",")):
        (folder / name).write_text(f'frame.ppm "frame.tif" flow.flo\n{folder}/frame.ppm frame.ppm\n'.replace(" ", gap))
        yield folder / name, lambda path: open_dataset("list", path)[0], [damaged]
    write_exported(folder / "model.npz", toys.weights(toys.model()))
    yield folder / "model.npz", read_weights, [damaged, damaged_inside, damaged_header]
    for name, ways in (("torch_old.pth", [damaged]), ("torch_new.ckpt", [damaged, damaged_inside])):
        (folder / name).write_bytes((Path(__file__).with_name("fixtures") / name).read_bytes())
        yield folder / name, read_state_dict, ways


class TooSlow(BaseException):
    """No reader may catch this."""


def _give_up(*_):
    raise TooSlow


def main(folder, cases=150, seed=0):
    warnings.simplefilter("ignore")
    every, outcomes = [*subjects(Path(folder))], {"read": 0, "refused": 0, "failed": 0}
    size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + _BYTES,) * 2)
    signal.signal(signal.SIGALRM, _give_up)
    for healthy, read, ways in every:
        read(healthy)
        for case in range(int(cases)):
            rng, path = random.Random(f"{seed} {healthy.name} {case}"), healthy.with_stem("damaged")
            path.write_bytes(rng.choice(ways)(healthy.read_bytes(), rng))
            signal.alarm(_SECONDS)
            try:
                read(path)
                outcomes["read"] += 1
            except InputError:
                outcomes["refused"] += 1
            except (Exception, TooSlow):
                outcomes["failed"] += 1
                print(f"{healthy.name}, case {case}: {traceback.format_exc(limit=-2)[-600:]}", file=sys.stderr)
            signal.alarm(0)
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
