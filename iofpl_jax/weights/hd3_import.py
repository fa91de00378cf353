"""Weights from HD³'s model zoo, ptlflow's copies of them, and ImageNet encoders, under our names and layouts."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from iofpl_jax import own
from iofpl_jax.errors import InputError
from iofpl_jax.io.files import PathLike
from iofpl_jax.models import HD3_ZOO, ModelConfig, factory
from iofpl_jax.weights import hub, resnet_import
from iofpl_jax.weights.exported import Weights, check_shapes, check_values, flat, nested
from iofpl_jax.weights.torch_files import read_state_dict

# From our module paths to theirs; every rule that matches is applied, in order.
_RENAMES = (
    (r"^encoder/stem/conv0", "encoder.base.base_layer.0"),
    (r"^encoder/stem/conv1", "encoder.base.level0.0"),
    (r"^encoder/stem/conv2", "encoder.base.level1.0"),
    (r"^encoder/stage(\d)/conv(\d)_norm", r"encoder.block_\1.bn\2"),
    (r"^encoder/stage(\d)/conv(\d)", r"encoder.block_\1.conv\2"),
    (r"^encoder/stage(\d)a", r"encoder.base.level\1.tree1"),
    (r"^encoder/stage(\d)b", r"encoder.base.level\1.tree2"),
    (r"^encoder/stage(\d)", r"encoder.base.level\1"),
    (r"^encoder/merge(\d)_(\d)/project", r"encoder.dla_up.ida_\1.proj_\2.0"),
    (r"^encoder/merge(\d)_(\d)/node", r"encoder.dla_up.ida_\1.node_\2.0"),
    (r"^encoder/merge(\d)_(\d)", r"encoder.dla_up.ida_\1.up_\2"),
    (r"^(encoder.*)/block(\d)/conv(\d)_norm", r"\1.tree\2.bn\3"),
    (r"^(encoder.*)/block(\d)/", r"\1.tree\2."),
    (r"^(encoder.*)/root_norm", r"\1.root.bn"),
    (r"^(encoder.*)/root", r"\1.root.conv"),
    (r"/project", ".project.0"),
    (r"^level(\d)/costs_norm", r"cost_bn_\1"),
    (r"^level(\d)", r"Decoder_\1"),
    (r"/decoder/conv(\d)", r".dc_conv_\1.0"),
    (r"/decoder/outputs_norm", ".mapping.root.0"),
    (r"/decoder/root", ".mapping.root.2"),
    (r"/decoder/", ".mapping."),
    (r"/input_norm", ".bn1"),
    (r"/conv1_norm", ".bn2"),
    (r"/shortcut", ".shortcut.0"),
    (r"/logits_input_norm", ".cls.0"),
    (r"/logits", ".cls.2"),
    (r"/handover_input_norm", ".up.0"),
    (r"/handover_norm", ".up.3"),
    (r"/handover", ".up.2"),
    (r"\.0_norm", ".1"),
    (r"/", "."),
)
_LEAVES = resnet_import.LEAVES | {"upsample": "weight"}
# Each ImageNet encoder's name on the hub, and an array that tells it from the others.
_IMAGENET = {
    "dla": ("timm/dla34.in1k", "base_layer.0.weight"),
    "resnet50": ("timm/resnet50.a1_in1k", "layer1.0.conv3.weight"),
    "resnet34": ("timm/resnet34.a1_in1k", "layer1.2.conv1.weight"),
    "resnet18": ("timm/resnet18.a1_in1k", "layer1.1.conv1.weight"),
}

# Checkpoints hold these, but they have no effect on the output.
_UNUSED_PROJECTIONS = r"encoder\.base\.level[34]\.project\.[01]\.(weight|bias|running_mean|running_var)"
_UNUSED_FOR_FLOW = r"encoder\.dla_up\.ida_4\.((proj|node)_[1-5]\.[01]|up_[1-5])\.(weight|bias|running_mean|running_var)"


def import_hd3(path: Path) -> Weights:
    """Convert a whole HD³ checkpoint, recognising its variant from names and shapes."""
    arrays = _read(path)
    config = _recognise(path, arrays)
    unused = f"{_UNUSED_PROJECTIONS}|{_UNUSED_FOR_FLOW}" if config.task == "flow" else _UNUSED_PROJECTIONS
    return Weights(config, nested(_convert(path, arrays, flat(factory.shapes(config)), config, unused)))


def imagenet_source(config: ModelConfig) -> str:
    """The hub's name for the ImageNet weights of this model's encoder. Empty if there are none."""
    usual = own.ENCODER_WIDTHS.get(config.encoder, ())[:5]  # The last stage is not ImageNet's.
    fits = config.batch_norm and config.encoder_widths[:5] == usual[: len(config.encoder_widths)]
    return _IMAGENET[config.encoder][0] if fits and config.encoder in _IMAGENET else ""


def import_imagenet_encoder(source: PathLike, config: ModelConfig) -> dict[str, np.ndarray]:
    """The flat variables that ImageNet supplies: all of a ResNet's, or DLA-34's up to stage 5. `hub` finds `source`."""
    if config.encoder not in _IMAGENET:
        raise InputError(f"init_encoder_from needs a model.encoder among {sorted(_IMAGENET)}, not {config.encoder!r}.")
    usual, found = _IMAGENET[config.encoder][0], _read(hub.file_for(str(source)))
    kind = next((encoder for encoder, (_, telling) in _IMAGENET.items() if telling in found), None)
    if kind != config.encoder:
        wanted_kind = "DLA-34" if config.encoder == "dla" else config.encoder.replace("resnet", "ResNet-")
        other_way = (
            f"keep it and set model.encoder={kind}"
            if kind
            else "for a whole HD³, convert it with `iofpl import-hd3` and set init_from"
        )
        raise InputError(f"{source} is not a {wanted_kind}. Set init_encoder_from={usual}, or {other_way}.")
    wanted = {name: like for name, like in flat(factory.shapes(config)).items() if "/encoder/" in name}
    if kind != "dla":
        return resnet_import.convert(source, found, wanted)
    arrays = {f"encoder.base.{name}": array for name, array in found.items() if not name.startswith("fc.")}
    wanted = {name: like for name, like in wanted.items() if re.search("/(stem|stage[2-5])", name)}
    return _convert(source, arrays, wanted, config, _UNUSED_PROJECTIONS)


def _read(path: Path) -> dict[str, np.ndarray]:
    return {
        name.removeprefix("module.").removeprefix("hd3net."): array
        for name, array in read_state_dict(path).items()
        if not name.endswith("num_batches_tracked")
    }


def _recognise(path: Path, arrays: dict[str, np.ndarray]) -> ModelConfig:
    def has(part: str) -> bool:
        return any(part in name for name in arrays)

    if "cost_bn_0.weight" not in arrays:
        hint = " It looks like ImageNet DLA-34: give it to training as init_encoder_from." if has("base_layer") else ""
        raise InputError(f"{path} is not an HD³ checkpoint: cost_bn_0.weight is missing.{hint}")
    stereo = has("Decoder_5.")
    offsets = arrays["cost_bn_0.weight"].size
    if offsets > 65 ** (1 if stereo else 2):
        raise InputError(f"{path} is damaged: cost_bn_0.weight claims {offsets:,} offsets.")
    return dataclasses.replace(
        HD3_ZOO,
        task="stereo" if stereo else "flow",
        levels=6 if stereo else 5,
        finest_stride=2 if stereo else 4,
        radius=max(1, round(offsets if stereo else offsets**0.5) // 2),
        encoder="vgg" if has("encoder.block_") else "dla",
        decoder="hda" if has(".mapping.root.") else "resnet",
        context=has(".dc_conv_"),
    )


def _convert(
    path: PathLike, arrays: dict[str, np.ndarray], wanted: dict[str, Any], config: ModelConfig, unused: str
) -> dict[str, np.ndarray]:
    sources = {name: _their_name(name, config) for name in wanted}
    expected = {
        sources[name]: _to_their_layout(name, np.broadcast_to(0.0, like.shape)) for name, like in wanted.items()
    }
    check_shapes(path, expected, {name: array for name, array in arrays.items() if not re.fullmatch(unused, name)})
    check_values(path, {source: arrays[source] for source in sources.values()})
    return {
        name: np.ascontiguousarray(_to_our_layout(name, arrays[source]), np.float32) for name, source in sources.items()
    }


def _their_name(name: str, config: ModelConfig) -> str:
    module, _, leaf = name.partition("/")[2].rpartition("/")
    if config.context and module == f"level{config.levels - 1}/logits":
        module = f"Decoder_{config.levels - 1}.cls"
    for pattern, replacement in _RENAMES:
        module = re.sub(pattern, replacement, module)
    return f"{module}.{_LEAVES[leaf]}"


def _axes(name: str) -> tuple[int, ...]:
    """PyTorch has (out, in, h, w), and (in, out, h, w) for a transposed convolution; we have (h, w, in, out)."""
    return (2, 3, 0, 1) if name.endswith(("handover/kernel", "upsample")) else (2, 3, 1, 0)


def _to_our_layout(name: str, array: np.ndarray) -> np.ndarray:
    if array.ndim == 4:
        array = array.transpose(_axes(name))
    return array[..., 0] if name.endswith("upsample") else array


def _to_their_layout(name: str, array: np.ndarray) -> np.ndarray:
    array = array[..., None] if name.endswith("upsample") else array
    return array.transpose(np.argsort(_axes(name))) if array.ndim == 4 else array
