"""Writes `*_training.npz`: ten Adam steps of ptlflow's HD³ in training mode. Run it in the peer's environment:

    .venv-peer/bin/python -m tests.reference.write_training

The stored values are from float64. `rounding` says how far PyTorch's own float32 run lies from them.
"""

from pathlib import Path

import numpy as np
import torch

from benchmarks.peer import ptlflow_model
from benchmarks.peer_training import inputs_for, take_step
from iofpl_jax.selftest.sketches import distance, sketch
from tests.reference import seeded, seeded_training

VARIANTS = {
    "flow_dla_hda_context": {"context": True},
    "flow_vgg_resnet": {"encoder": "vgg", "decoder": "resnet"},
}


def train(variant, dtype):
    """The losses, and by name the first step's gradients and statistics, and all changes after the last step."""
    torch.set_default_dtype(dtype)
    start = {name: torch.tensor(array, dtype=dtype) for name, array in seeded.state_dict(variant).items()}
    model = ptlflow_model("hd3", "HD3")(**VARIANTS[variant]).train()
    assert not model.load_state_dict(start, strict=False).unexpected_keys
    optimizer = torch.optim.Adam(model.parameters(), seeded_training.RATE, weight_decay=seeded_training.WEIGHT_DECAY)

    def changes(kind, named):
        return {f"{kind}/{name}": (array - start[name]).detach().numpy() for name, array in named if name in start}

    losses, arrays = [], {}
    for step in range(seeded_training.STEPS):
        losses.append(take_step(model, optimizer, inputs_for(*seeded_training.batch(step), dtype)))
        used = [(name, parameter) for name, parameter in model.named_parameters() if parameter.grad is not None]
        modules = {name.rpartition(".")[0] for name, _ in used}
        buffers = [(name, buffer) for name, buffer in model.named_buffers() if name.rpartition(".")[0] in modules]
        if step == 0:
            arrays = {f"gradients/{name}": parameter.grad.numpy().copy() for name, parameter in used}
            arrays |= changes("first_statistics", buffers)
    return losses, arrays | changes("last_statistics", buffers) | changes("weights", used)


if __name__ == "__main__":
    for variant in VARIANTS:
        (losses, exact), (_, rounded) = train(variant, torch.float64), train(variant, torch.float32)
        sketches = [np.stack([sketch(name, run[name]) for name in exact]) for run in (exact, rounded)]
        np.savez_compressed(
            Path(__file__).with_name(f"{variant}_training.npz"),
            losses=losses,
            names=[*exact],
            sketches=sketches[0].astype(np.float32),
            rounding=np.float32([distance(b, a) for a, b in zip(*sketches, strict=True)]),
        )
