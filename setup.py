"""Compiles the optional CPU kernels. Everything else about the package is in pyproject.toml."""

from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup

NATIVE = Path("iofpl_jax/ops/native")
VECTORISING = ["-ffp-contract=fast", "-fno-trapping-math", "-fno-math-errno"]  # NaN and infinity keep their meaning.
jaxlib = find_spec("jaxlib")

kernels = Extension(
    "iofpl_jax.ops.native._kernels",
    sources=sorted(map(str, NATIVE.glob("*.cc"))),
    depends=sorted(map(str, NATIVE.glob("*.h"))),
    include_dirs=[str(Path(jaxlib.origin).with_name("include"))] if jaxlib and jaxlib.origin else [],
    extra_compile_args=["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-w", *VECTORISING],
    language="c++",
    optional=True,  # Without a compiler the package still installs, and runs on pure JAX.
)

setup(ext_modules=[kernels])
