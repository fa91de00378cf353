"""Short names for the paper's switches, so that any config can be run as any ablation row."""

import contextlib
import re
from pathlib import Path
from typing import Any

from iofpl_jax.errors import InputError, unknown
from iofpl_jax.models import CueConfig

_CUES = {name.replace("_", "-"): (f"model.cues.{name}",) for name in CueConfig().names}
_SWITCHES = {
    "stop": ("model.stop_gradient",),
    "sample": ("model.sampling",),
    "cues": tuple(key for (key,) in _CUES.values()),
    "sad": ("model.sad",),
    "lmp": ("loss.max_pooling",),
    **_CUES,
}
_BASELINE = {key: False for keys in _SWITCHES.values() for key in keys}
_WORDS: dict[str, dict[str, Any]] = {
    "baseline": _BASELINE,
    "zoo": {**_BASELINE, "model.bidirectional": False, "model.leaky": False},
    **{word: dict.fromkeys(keys, True) for word, keys in _SWITCHES.items()},
    **{f"no-{word}": dict.fromkeys(keys, False) for word, keys in _SWITCHES.items()},
    "no-distill": {"distill.teacher": "", "distill.labels": ""},
}


def variant_keys(variant: str) -> dict[str, Any]:
    """The config keys that a variant sets. Its words apply from left to right, and each may be a KEY=VALUE.

    >>> variant_keys("no-sad+r8")
    {'model.sad': False, 'model.radius': 8}
    """
    keys: dict[str, Any] = {}
    for word in words_of(variant):
        if "=" in word:
            keys |= assignments(word)
        elif re.fullmatch(r"r\d+", word):
            keys["model.radius"] = int(word[1:])
        elif re.fullmatch(r"pool\d+", word):
            keys |= _WORDS["lmp"] | {f"loss.{kind}_fraction": int(word[4:]) / 100 for kind in ("dense", "sparse")}
        elif re.fullmatch(r"encoder\d+", word):
            keys["optimizer.encoder_rate"] = int(word[7:]) / 100
        elif word in _WORDS:
            keys |= _WORDS[word]
        else:
            raise unknown("variant word", word, [*_WORDS, "r8", "pool50", "encoder30", "KEY=VALUE"])
    return keys


def extended(source: str, variant: str) -> str:
    """A config's name, which may have a variant already, with a further one."""
    return f"{source}{'+' if ':' in Path(source).name else ':'}{variant}"


def words_of(variant: str) -> list[str]:
    return [word for word in re.split(r"(?<!\de)\+", variant) if word]  # The plus of 1e+3 joins no words.


def assignments(variant: str) -> dict[str, str]:
    return {key: value for key, equals, value in (word.partition("=") for word in words_of(variant)) if equals}


def is_same_row(first: str, second: str) -> bool:
    """Whether two sources are the same variant of one of the paper's configs, however each is spelled.

    >>> is_same_row("chairs2:no-lmp", "configs/chairs2.py:baseline+stop+sample+cues+sad+model.radius=4")
    True
    """

    def meaning(source: str) -> tuple[str, dict[str, str]]:
        name, _, variant = source.partition(":")
        keys = variant_keys(f"{'+'.join(_SWITCHES)}+r4+{variant}")
        return name.removeprefix("configs/").removesuffix(".py"), {key: str(value) for key, value in keys.items()}

    with contextlib.suppress(InputError):  # Someone's own config may have other words.
        return meaning(first) == meaning(second)
    return False
