#!/bin/sh
# Rebuilds the CPU kernels under AddressSanitizer in a scratch copy, and runs their tests there. Needs GCC.
set -eu
python=$1
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cp -r iofpl_jax configs tests pyproject.toml "$scratch"
cd "$scratch"
rm -f iofpl_jax/ops/native/_kernels*
g++ -std=c++17 -O1 -g1 -w -shared -fPIC -fsanitize=address,float-cast-overflow -fno-sanitize-recover=all \
    -I"$("$python" -c 'import jax; print(jax.ffi.include_dir())')" \
    iofpl_jax/ops/native/*.cc -o iofpl_jax/ops/native/_kernels.so
# Python itself is not instrumented, so the runtime is preloaded, with libstdc++ for jaxlib's exceptions.
LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
    "$python" -m pytest -q -s tests/test_cost_volume.py tests/test_convolution.py tests/test_kernels.py \
    -k "(native or kernels) and not allocation"
