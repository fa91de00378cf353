"""Compiles the optional CPU kernels. Everything else about the package is in pyproject.toml."""

import os
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

NATIVE = Path("iofpl_jax/ops/native")
VECTORISING = ["-ffp-contract=fast", "-fno-trapping-math", "-fno-math-errno"]  # NaN and infinity keep their meaning.
STRICT = bool(os.environ.get("IOFPL_STRICT_BUILD"))  # For CI: a warning or an error fails the install.
WARNINGS = ["-Wall", "-Wextra", "-Wno-psabi", *["-Werror"] * STRICT]
jaxlib = find_spec("jaxlib")
HEADERS = ["-isystem", str(Path(jaxlib.origin).with_name("include"))] if jaxlib and jaxlib.origin else []

kernels = Extension(
    "iofpl_jax.ops.native._kernels",
    sources=sorted(map(str, NATIVE.glob("*.cc"))),
    depends=sorted(map(str, NATIVE.glob("*.h"))),
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", *VECTORISING, *WARNINGS, *HEADERS],
    language="c++",
    optional=not STRICT,  # Without a compiler the package still installs, and runs on pure JAX.
)


class ParallelBuild(build_ext):
    """setuptools would compile one extension's files one after the other."""

    def run(self) -> None:
        super().run()
        self.copy_extensions_to_source()  # `python train.py` imports the checkout, even after `pip install .`.

    def build_extension(self, extension: Extension) -> None:
        compiler: Any = self.compiler
        compile_files = compiler.compile

        def compile_each(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
                return [*pool.map(lambda source: compile_files([source], **options)[0], sources)]

        compiler.compile = compile_each
        super().build_extension(extension)


setup(ext_modules=[kernels], cmdclass={"build_ext": ParallelBuild})
