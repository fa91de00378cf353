"""ptlflow's HD³ in training mode, for `benchmarks.curves`. Runs in the peer's environment."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.peer import ptlflow_model
from benchmarks.timing import serve


def inputs_for(frames: np.ndarray, flow: np.ndarray, dtype: Any = torch.float32) -> dict[str, torch.Tensor]:
    """From uint8 frames (pairs, 2, H, W, 3) and flow (pairs, H, W, 2)."""
    images, flows = (torch.tensor(array).to(dtype).movedim(-1, 2).contiguous() for array in (frames, flow[:, None]))
    return {"images": images / 255, "flows": flows}


def take_step(model: Any, optimizer: torch.optim.Optimizer, inputs: dict[str, torch.Tensor]) -> float:
    optimizer.zero_grad()
    loss = model.loss_fn(model(inputs), inputs)["loss"]
    loss.backward()
    optimizer.step()
    return loss.item()


def start(workdir: str) -> dict[str, float]:
    """Draws the weights that both libraries start from."""
    torch.manual_seed(0)
    torch.save(ptlflow_model("hd3", "HD3Context")().state_dict(), Path(workdir, "step0.pth"))
    return {}


def train(workdir: str, steps: int, rate: float, weight_decay: float, save_every: int) -> dict[str, float]:
    """On the batches in `workdir`, at a rate that falls linearly. It resumes."""
    folder, model = Path(workdir), ptlflow_model("hd3", "HD3Context")().train()
    model.corr.chunk_size = 1  # The same costs, one offset at a time, which spares gigabytes.
    optimizer, losses = torch.optim.Adam(model.parameters(), weight_decay=weight_decay), []
    if (folder / "latest.pth").exists():
        losses, state = torch.load(folder / "latest.pth")
        optimizer.load_state_dict(state)
    model.load_state_dict(torch.load(folder / f"step{len(losses)}.pth"))

    for step in range(len(losses), steps):
        optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        with np.load(folder / "batches" / f"{step}.npz") as batch:
            losses.append(take_step(model, optimizer, inputs_for(batch["frames"], batch["flow"])))
        (folder / "losses.json").write_text(json.dumps(losses))
        if len(losses) % save_every == 0:
            torch.save(model.state_dict(), folder / f"step{len(losses)}.pth")
            torch.save((losses, optimizer.state_dict()), folder / "latest.partial")
            (folder / "latest.partial").replace(folder / "latest.pth")
    return {}


if __name__ == "__main__":
    serve({"start": start, "train": train})
