"""The PyTorch contender: ptlflow's HD³, and a cost volume by `grid_sample`. Runs in the peer's environment."""

import importlib
import itertools
import sys
import types
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch.nn import functional

from benchmarks.timing import COST_VOLUME_SHAPE, median_seconds, serve


def ptlflow_model(module: str, name: str) -> Any:
    if "ptlflow" not in sys.modules:
        # ptlflow's packages import every one of its models, so they are entered without running their __init__.
        spec = find_spec("ptlflow")
        assert spec and spec.origin
        for package in ("ptlflow", "ptlflow.models", "ptlflow.utils"):
            sys.modules[package] = types.ModuleType(package)
            sys.modules[package].__path__ = [str(Path(spec.origin).parents[1].joinpath(*package.split(".")))]
    return getattr(importlib.import_module(f"ptlflow.models.{module}"), name)


def cost_volume() -> dict[str, float]:
    batch, height, width, channels = COST_VOLUME_SHAPE
    f1, f2 = (torch.randn(batch, channels, height, width, requires_grad=True) for _ in range(2))
    flow = (3 * torch.randn(batch, height, width, 2)).requires_grad_()
    grid = torch.stack(torch.meshgrid(torch.arange(width), torch.arange(height), indexing="xy"), -1)
    scale = 2 / torch.tensor([width - 1, height - 1])

    def costs() -> torch.Tensor:
        planes = []
        for dy, dx in itertools.product(range(-4, 5), repeat=2):
            positions = (grid + flow + torch.tensor([dx, dy])) * scale - 1
            planes.append((f1 - functional.grid_sample(f2, positions, align_corners=True)).abs().mean(1))
        return torch.stack(planes, 1)

    return {"with_backward": median_seconds(lambda: torch.autograd.grad(costs().square().sum(), (f1, f2, flow)))}


def inference(height: int, width: int, device: str = "cpu") -> dict[str, float]:
    return _warm_time(ptlflow_model("hd3", "HD3")(), height, width, 5, _chosen(device))


def raft_small(height: int, width: int) -> dict[str, float]:
    return _warm_time(ptlflow_model("raft", "RAFTSmall")(iters=24), height, width, 2, "cpu")


def _chosen(device: str) -> str:
    """`auto` is a GPU if there is one: with its convolutions tuned and TF32 products, as JAX has them."""
    if device == "cpu" or not torch.cuda.is_available():
        return "cpu"
    torch.backends.cudnn.benchmark = True
    torch.set_float32_matmul_precision("high")
    return "cuda"


def _timed(work: Callable[[], Any], device: str, at_least: int) -> dict[str, float]:
    if device == "cpu":
        return {"seconds": median_seconds(work, at_least=at_least)}
    seconds = median_seconds(lambda: (work(), torch.cuda.synchronize()), at_least=at_least)
    return {"seconds": seconds, "device_peak_gb": torch.cuda.max_memory_allocated() / 1e9}


def _warm_time(model: Any, height: int, width: int, at_least: int, device: str) -> dict[str, float]:
    model, inputs = model.to(device).eval(), {"images": torch.rand(1, 2, 3, height, width, device=device)}
    with torch.inference_mode():
        return _timed(lambda: model(inputs), device, at_least)


def training(pairs: int = 2, size: tuple[int, int] = (384, 512), device: str = "cpu") -> dict[str, float]:
    device = _chosen(device)
    model = ptlflow_model("hd3", "HD3")().to(device).train()
    optimizer = torch.optim.Adam(model.parameters(), 4e-4, weight_decay=4e-4)
    inputs = {
        "images": torch.rand(pairs, 2, 3, *size).to(device),
        "flows": 5 * torch.randn(pairs, 1, 2, *size).to(device),
    }

    def step() -> None:
        optimizer.zero_grad()
        model.loss_fn(model(inputs), inputs)["loss"].backward()
        optimizer.step()

    return _timed(step, device, 3)


if __name__ == "__main__":
    serve({"cost_volume": cost_volume, "inference": inference, "raft_small": raft_small, "training": training})
