"""Every public name explains itself. Its example runs as a test."""

import importlib
import inspect
import re

PACKAGES = (
    "",
    ".adaptation",
    ".data",
    ".evaluation",
    ".inference",
    ".io",
    ".losses",
    ".models",
    ".ops",
    ".own",
    ".small",
    ".studies",
    ".training",
    ".viz",
)


def test_every_public_name_has_an_example_and_names_its_arguments():
    lacking = []
    for package in PACKAGES:
        module = importlib.import_module(f"iofpl_jax{package}")
        for name, value in ((name, getattr(module, name)) for name in module.__all__):
            if callable(value) and value.__module__.startswith("iofpl_jax"):
                text, is_example, _ = (value.__doc__ or "").partition(">>>")
                wanted = () if inspect.isclass(value) else inspect.signature(value).parameters
                lacking += [f"{name}: {word}" for word in wanted if not re.search(rf"\b{word}\b", text)]
                lacking += [] if is_example else [f"{name}: an example"]
    assert not lacking
