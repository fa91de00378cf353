"""The edge at which ml_collections config files and command-line overrides become a typed `Config`."""

import ast
import dataclasses
import functools
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flax import traverse_util
from ml_collections import ConfigDict

from iofpl_jax import settings
from iofpl_jax.data.config import DataConfig
from iofpl_jax.errors import InputError, unknown
from iofpl_jax.folders import CONFIG_FOLDER
from iofpl_jax.inference.fitting import with_depth_for
from iofpl_jax.io.files import PathLike, local_path
from iofpl_jax.io.scripts import mistakes_in, run_script
from iofpl_jax.models import ModelConfig
from iofpl_jax.training.config import Config
from iofpl_jax.training.variants import variant_keys
from iofpl_jax.weights import stored


def default_config() -> ConfigDict:
    """Every key with its default, locked against typos. Values are checked when the run starts.

    >>> config = default_config()
    >>> config.model.radius = 8
    """
    return ConfigDict(dataclasses.asdict(Config()), type_safe=False).lock()


def load_config(source: PathLike, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """Load a config file, or a shipped config by name.

    Text after a colon goes to the file's `get_config` if that takes an argument. Otherwise it is a variant:
    words joined by +, as in `baseline+stop+r8`.

    Args:
        source: such as `chairs2`, `mine.py` or `mine.py:no-stop`.
        overrides: values under dotted keys, which apply last.

    >>> load_config("chairs2:r8", {"train.batch_size": 32}).model.radius
    8
    """
    path, variant = _file_and_variant(source)
    with mistakes_in(path):
        get_config = run_script(path).get("get_config")
        if get_config is None:
            raise InputError(f"{path} must define get_config(), which returns a ConfigDict.")
        takes_variant = bool(inspect.signature(get_config).parameters)
        config = get_config(variant) if variant and takes_variant else get_config()
    if not isinstance(config, ConfigDict):
        raise InputError(f"get_config() in {path} must return a ConfigDict. Start from default_config().")

    complete = default_config()
    for key, value in [*settings.flatten(config.to_dict()), *variant_keys("" if takes_variant else variant).items()]:
        _set(complete, key, value)
    for key, value in (overrides or {}).items():
        _set(complete, key, value)
    return complete


def named_rows(source: PathLike) -> dict[str, tuple[float | None, str]]:
    """The rows of a config file like configs/ablation.py, each with the paper's EPE and its benchmark."""
    path, _ = _file_and_variant(source)
    names = run_script(path)
    benchmarks = names.get("BENCHMARKS", {})
    return {row: (epe, benchmarks.get(row.partition("/")[0], "")) for row, (_, epe) in names.get("ROWS", {}).items()}


def config_of(checkpoint: PathLike, overrides: Mapping[str, Any]) -> ConfigDict:
    """The config that a checkpoint was trained with, now starting from it.

    An exported file holds only the model's settings, so it gets the rest from `small`.
    """
    keys = dict(settings.flatten(stored.read_settings(checkpoint)))
    if keys.get("distill.teacher") == "init_from":
        keys["distill.teacher"] = keys["init_from"]
    return load_config("small", {**keys, "init_from": str(checkpoint), "init_encoder_from": "", **overrides})


def _file_and_variant(source: PathLike) -> tuple[Path, str]:
    name, _, variant = str(source).partition(".py:" if ".py:" in str(source) else ":")
    return _locate(f"{name}.py" if ".py:" in str(source) else name), variant


def shipped_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(CONFIG_FOLDER.rglob("[!_]*.py"))}


def _locate(name: str) -> Path:
    path = local_path(name)
    if path.is_file():
        return path
    if path.absolute().parent.name == "configs" and (stage := path.parent / "shipped" / path.name).is_file():
        return stage  # Its path up to release 0.2.0.
    shipped = shipped_configs()
    if (stem := name.removeprefix("configs/").removeprefix("shipped/").removesuffix(".py")) not in shipped:
        raise unknown("config file or name", name, shipped)
    return shipped[stem]


@functools.cache
def _defaults() -> dict[str, Any]:
    return dict(settings.flatten(dataclasses.asdict(Config())))


def _set(config: ConfigDict, key: str, value: Any) -> None:
    defaults = _defaults()
    if key not in defaults:
        section = key.rpartition(".")[0] if key not in config else key
        raise unknown("config key", key, [known for known in defaults if known.startswith(section)] or defaults)
    if isinstance(value, str) and not isinstance(defaults[key], str):
        try:
            value = ast.literal_eval({"true": "True", "false": "False"}.get(value.lower(), value))
        except (ValueError, SyntaxError):
            raise InputError(f"{key} cannot be {value!r}. Give a value like {defaults[key]!r}.") from None
    *sections, name = key.split(".")
    functools.reduce(getattr, sections, config)[name] = str(value) if isinstance(value, Path) else value


def model_config(config: ConfigDict | Config) -> ModelConfig:
    """The `model` section of a config, checked, as `models.build` and `iofpl_jax.save` take it.

    >>> model_config(load_config("chairs2:r8")).radius
    8
    """
    return typed(config).model


def typed(config: ConfigDict | Config) -> Config:
    if isinstance(config, Config):
        return config
    values = config.to_dict()
    if any(value is None for _, value in settings.flatten(values.get("model", {}))):
        values["model"] = _inherited_model(values)
    return settings.parse(Config, values)


def _inherited_model(values: dict[str, Any]) -> ModelConfig:
    """A model key that is None has the value that `init_from` was stored with."""
    if not values.get("init_from"):
        raise InputError("This config takes its model from the weights that it starts from, so set --config.init_from.")
    given = {key: value for key, value in settings.flatten(values["model"]) if value is not None}
    inherited = dict(settings.flatten(stored.read_settings(values["init_from"])["model"]))
    model = settings.parse(ModelConfig, traverse_util.unflatten_dict(inherited | given, sep="."), "model.")
    crop = settings.parse(DataConfig, values.get("data", {}), "data.").augment.crop
    return model if "levels" in given else with_depth_for(model, crop)
