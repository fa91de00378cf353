"""python train.py --config configs/quickstart.py --workdir runs/quickstart [--config.key=value ...]"""

import sys

from iofpl_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
