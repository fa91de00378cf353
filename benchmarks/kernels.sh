#!/bin/sh
# Rebuilds the CPU kernels in a scratch copy, and runs their tests there.
#
#   sh benchmarks/kernels.sh PYTHON sanitize|clang|aarch64 [PYTEST ARGUMENTS]
#
# `aarch64` needs Debian or Ubuntu, their qemu-user and g++-aarch64-linux-gnu, and a network.
set -eu
python=$1 kind=$2 project=$PWD
shift 2
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cp -r iofpl_jax configs tests pyproject.toml "$scratch"
cd "$scratch"
rm -f iofpl_jax/ops/native/_kernels*
headers=$("$python" -c 'import jax; print(jax.ffi.include_dir())')

build() {
    "$@" -std=c++17 -shared -fPIC -isystem "$headers" iofpl_jax/ops/native/*.cc -o iofpl_jax/ops/native/_kernels.so
}

check() {
    "$@" -c 'from iofpl_jax.ops import native; assert native.in_use(); print(native.describe())'
    "$@" -m pytest -q -s tests/test_cost_volume.py tests/test_convolution.py tests/test_kernels.py -k "$chosen" $extra
}

# An AArch64 Python with the package's dependencies, unpacked into a folder that later runs reuse.
unpack_python() {
    mkdir -p "$1/apt/lists/partial" "$1/apt/archives/partial" && touch "$1/apt/status"
    apt="apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=$(id -un)"
    apt="$apt -o Dir::State=$1/apt -o Dir::State::status=$1/apt/status -o Dir::Cache=$1/apt"
    $apt update && $apt install --download-only --no-install-recommends -o Debug::NoLocking=1 python3 libstdc++6
    for package in "$1"/apt/archives/*.deb; do dpkg-deb -x "$package" "$1"; done
    version=$(qemu-aarch64 -L "$1" "$1/usr/bin/python3" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    "$python" -m pip install --quiet --no-compile --target "$1/site" --only-binary :all: --python-version "$version" \
        --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 \
        -c "$project/requirements.txt" -c "$project/requirements-dev.txt" jax flax jaxtyping ml-collections msgspec \
        opencv-python-headless pillow tifffile tqdm grain filelock charset-normalizer pytest hypothesis beartype
}

optimised="-O3 -ffp-contract=fast -fno-trapping-math -fno-math-errno -Wall -Wextra -Wno-psabi -Werror"
chosen="(native or kernels) and not allocation" extra="$*"
case $kind in
sanitize)
    build g++ -O1 -g1 -w -fsanitize=address,float-cast-overflow -fno-sanitize-recover=all
    # Python itself is not instrumented, so the runtime is preloaded, with libstdc++ for jaxlib's exceptions.
    libraries="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)"
    check env LD_PRELOAD="$libraries" ASAN_OPTIONS=detect_leaks=0 "$python"
    ;;
clang)
    build clang++ $optimised
    check "$python"
    ;;
aarch64)
    root=$project/build/aarch64
    [ -d "$root/site" ] || unpack_python "$root"
    build aarch64-linux-gnu-g++ $optimised
    check env PYTHONPATH="$root/site" qemu-aarch64 -cpu cortex-a72 -L "$root" "$root/usr/bin/python3"
    ;;
esac
