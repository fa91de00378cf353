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

from iofpl_jax import migration, settings
from iofpl_jax.data.config import DataConfig
from iofpl_jax.data.synthetic.scenes import WITHOUT_STEREO
from iofpl_jax.errors import InputError, unknown
from iofpl_jax.folders import CONFIG_FOLDER
from iofpl_jax.io.files import PathLike, local_path
from iofpl_jax.io.scripts import mistakes_in, run_script
from iofpl_jax.losses import LossConfig
from iofpl_jax.models import ModelConfig
from iofpl_jax.small.config import SmallConfig, model_keys, parse_model
from iofpl_jax.training.config import Config
from iofpl_jax.training.recipes import Stage, stage_keys
from iofpl_jax.training.variants import assignments, variant_keys, words_of
from iofpl_jax.weights import stored
from iofpl_jax.weights.shipped import RECIPES, shipped_name


def default_config() -> ConfigDict:
    """Every key with its default, locked against typos. Values are checked when the run starts.

    >>> config = default_config()
    >>> config.model.radius = 8
    """
    return ConfigDict(_all_keys(), type_safe=False).lock()


def load_config(source: PathLike, overrides: Mapping[str, Any] | None = None, *, stage: int = 0) -> ConfigDict:
    """Load a config file, a shipped config by name, or the settings that a work directory's run is stored with.

    Text after a colon goes to the file's `get_config` if that takes an argument. Otherwise it is a variant:
    words joined by +, as in `baseline+stop+model.radius=8`. For a recipe, the first word may be a stage's number.

    Args:
        source: such as `chairs2`, `mine.py`, `mine.py:no-stop`, `iofpl:2` or `runs/mine`.
        overrides: values under dotted keys, which apply last.
        stage: of a recipe, unless `source` names one. By default it is the last.

    >>> load_config("chairs2:r8", {"train.batch_size": 32}).model.radius
    8
    """
    path, variant = _file_and_variant(source)
    keys = [*settings.flatten(stored.read_settings(path)), *variant_keys(variant).items()] if path.is_dir() else None
    config = default_config()
    for key, value in [*(keys or _keys_in(path, variant, stage)), *(overrides or {}).items()]:
        _set(config, key, value)
    return config


def _keys_in(path: Path, variant: str, stage: int) -> list[tuple[str, Any]]:
    with mistakes_in(path):
        names = run_script(path)
        if (get_config := names.get("get_config")) is None:
            raise InputError(f"{path} must define get_config(), which returns a ConfigDict.")
        takes_variant = bool(inspect.signature(get_config).parameters)
        config = get_config(variant) if variant and takes_variant else get_config()
    if not isinstance(config, ConfigDict):
        raise InputError(f"get_config() in {path} must return a ConfigDict. Start from default_config().")
    keys, words = [*settings.flatten(config.to_dict())], [] if takes_variant else words_of(variant)
    keys += [(key, value) for key, value in assignments(variant).items() if key in _defaults()]
    if stages := _stages(names):
        number = words.pop(0) if words and words[0].isdecimal() else str(stage or len(stages))
        keys += stage_keys(stages, number, config.seed).items()
    return [*keys, *variant_keys("+".join(words)).items()]


def stages_of(source: PathLike) -> list[Stage]:
    """Empty unless it is a recipe."""
    return _stages(run_script(_file_and_variant(source)[0]))


def _stages(names: dict[str, Any]) -> list[Stage]:
    return [stage for stage in names.get("STAGES", ()) if isinstance(stage, Stage)]


def named_rows(source: PathLike) -> dict[str, str]:
    """The rows of a config file like configs/ablation.py, each with the config and variant that it stands for."""
    path, _ = _file_and_variant(source)
    return {} if path.is_dir() else run_script(path).get("ROWS", {})


def config_of(checkpoint: PathLike, overrides: Mapping[str, Any]) -> ConfigDict:
    """The config that a checkpoint was trained with, now starting from it.

    A shipped model has that of its recipe's last stage. Any other exported file holds only its model and its loss,
    and gets the rest from the recipe of the shipped model that it is most like.
    """
    keys = trained_keys(checkpoint)
    if keys.get("distill.teacher") == "init_from":
        keys["distill.teacher"] = keys["init_from"]
    return load_config(
        _recipe_for(checkpoint), {**keys, "init_from": str(checkpoint), "init_encoder_from": "", **overrides}
    )


def trained_keys(checkpoint: PathLike) -> dict[str, Any]:
    """What is known of how it was trained: at least the `model` and `loss` sections, whole."""
    known = stored.read_settings(checkpoint)
    loss = known.get("loss") or load_config(_recipe_for(checkpoint)).loss.to_dict()
    return dict(settings.flatten(known | {"model": model_keys(parse_model(known["model"])), "loss": loss}))


def _recipe_for(checkpoint: PathLike) -> str:
    if name := shipped_name(checkpoint):
        return RECIPES[name]
    model = parse_model(stored.read_settings(checkpoint)["model"])
    return "default:5" if getattr(model, "learned_upsampling", False) else "iofpl_cpu"


def _file_and_variant(source: PathLike) -> tuple[Path, str]:
    name, _, variant = str(source).partition(".py:" if ".py:" in str(source) else ":")
    return _locate(f"{name}.py" if ".py:" in str(source) else name), variant


def shipped_configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(CONFIG_FOLDER.rglob("[!_]*.py"))}


def _locate(name: str) -> Path:
    path = local_path(name)
    shipped, stem = shipped_configs(), name.removeprefix("configs/").removeprefix("shipped/").removesuffix(".py")
    if path.is_file() or (stem not in shipped and (path / "checkpoints").is_dir()):
        return path
    if stem not in shipped:
        raise unknown("config file or name", name, shipped)
    return shipped[stem]


def _all_keys() -> dict[str, Any]:
    return dataclasses.asdict(Config(model=SmallConfig()))


@functools.cache
def _defaults() -> dict[str, Any]:
    return dict(settings.flatten(_all_keys()))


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


def loss_config(config: ConfigDict | Config) -> LossConfig:
    """The `loss` section of a config, checked, as `losses.per_level` takes it.

    >>> loss_config(load_config("chairs2:pool75")).dense_fraction
    0.75
    """
    return typed(config).loss


def typed(config: ConfigDict | Config, resumed: Mapping[str, Any] | None = None) -> Config:
    """A key of the model or the loss that is None is inherited: from the `resumed` config, or else from `init_from`."""
    if isinstance(config, Config):
        return config
    keys = dict(settings.flatten(config.to_dict()))
    if not (wanted := [key for key, value in keys.items() if value is None and key.startswith(("model.", "loss."))]):
        return _parsed(keys)
    if not resumed and not keys.get("init_from"):
        raise InputError("This config takes its model from the weights that it starts from, so set --config.init_from.")
    inherited = _defaults() | dict(settings.flatten(resumed)) if resumed else trained_keys(keys["init_from"])
    keys |= {key: inherited[key] for key in wanted}
    if "model.task" in wanted and keys["model.task"] == "stereo":  # The config could not know that.
        keys |= {f"data.synthetic.{kind}": 0.0 for kind in WITHOUT_STEREO}
        keys |= {} if keys["model.signed_disparity"] else {"data.augment.flip_horizontal": False}
    values = traverse_util.unflatten_dict(keys, sep=".")
    if "model.levels" in wanted and not resumed:
        crop = settings.parse(DataConfig, values["data"], "data.").augment.crop
        values["model"] = parse_model(values["model"]).for_size(crop)
    return settings.parse(Config, values)


def as_begun(record: Mapping[str, Any], config: Config) -> Config:
    """`config`, as the run of a migrated `record` must go on with it: see `migration.kept_changes`."""
    kept = migration.kept_changes(record, settings.differences(settings.parse(Config, record["config"]), config))
    return _parsed(dict(settings.flatten(dataclasses.asdict(config))) | kept) if kept else config


def with_variant(config: Config, variant: str) -> Config:
    changed = default_config()
    for key, value in [*settings.flatten(dataclasses.asdict(config)), *variant_keys(variant).items()]:
        _set(changed, key, value)
    return typed(changed)


def _parsed(keys: Mapping[str, Any]) -> Config:
    return settings.parse(Config, traverse_util.unflatten_dict(keys, sep="."))
