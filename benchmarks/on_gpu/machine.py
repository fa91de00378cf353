"""Prints the devices and versions that every figure is recorded with."""

import json
from importlib.metadata import version

from iofpl_jax.selftest.report import machine

if __name__ == "__main__":
    found = machine()
    print(json.dumps(found | {"versions": found["versions"] | {"torch": version("torch")}}))
