"""Stage 1 on the original FlyingChairs, which has forward flow only. With `:zoo` this is HD³'s own first stage.

    python train.py --config configs/chairs.py --workdir runs/chairs --config.data.root=DATA

69,475 steps of 64 pairs. The paper has no IOFPL score here; it gives the zoo's HD³ an EPE of 1.439 on Chairs2.
"""

from ml_collections import ConfigDict

from iofpl_jax.training import load_config


def get_config() -> ConfigDict:
    return load_config("chairs2", {"data.name": "chairs"})
