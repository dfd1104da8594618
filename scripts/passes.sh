# Lets scripts/test skip what has passed before with the same inputs. It needs `SCRATCH`, `all` and `rerun`.

# Beside the builds that passed, so that a stale build in another folder vouches for nothing here.
PASSES="${CARGO_TARGET_DIR:-target}/passes"
# What no hash sees, such as the newest release of a build tool, is tried again after this long.
PASS_DAYS=14

begin_passes() {
    mkdir -p "$PASSES"
    find "$PASSES" -type f -mtime "+$((PASS_DAYS - 1))" -delete
    touch "$SCRATCH/started" "$SCRATCH/skipped"
    # Elsewhere, nothing tells that a driver has changed.
    command -v dpkg-query >/dev/null || rerun=1
}

# unless_passed NAME INPUTS COMMAND...: INPUTS is a command line that prints all that the outcome depends on.
unless_passed() {
    local pass
    pass=$(pass_file "$@")
    if [ -z "$rerun" ] && [ -f "$pass" ]; then
        echo "Skipped $1: it passed with the same inputs on $(date -r "$pass" '+%F %R')"
        echo "$1" >>"$SCRATCH/skipped"
        return
    fi
    # So that a failure takes back an earlier pass.
    rm -f "$pass"
    "${@:3}"
    # It may have installed tools, or been edited meanwhile.
    pass=$(pass_file "$@")
    touch "$pass"
}

pass_file() {
    # Bash clears this in a command substitution.
    set -e
    local hash
    hash=$(set -e; { echo "$* all=$all"; toolchain; $2; } | sha256sum)
    echo "$PASSES/${1//\//-}-${hash%% *}"
}

sources() {
    python3 scripts/sources.py --since "$SCRATCH/started" \
        --files scripts/{test,common.sh,passes.sh,sources.py} .cargo "${CARGO_HOME:-$HOME/.cargo}"/config{,.toml} "$@"
}

toolchain() {
    rustc --version --verbose
    cargo --version
    installed libc6 libstdc++6 'gcc-[0-9][0-9]' binutils
    env | { grep -E '^(RUST|CARGO_(BUILD|ENCODED|PROFILE|TARGET_.*_)|(CC|CXX|CFLAGS|CXXFLAGS)=|LD_|VULKHE_|VK_|LP_|MESA_|RAYON_|PROPTEST_|QEMU_)' || true; } |
        { grep -v '^VULKHE_CACHE_DIR=' || true; } | LC_ALL=C sort
}

# The versions of those Debian packages that match the patterns and are installed.
installed() {
    { dpkg-query -W -f '${db:Status-Status} ${Package} ${Version}\n' "$@" 2>/dev/null || true; } | sed -n 's/^installed //p'
}

# The versions of Debian packages that a stage installs for itself: those that are there, or else those it would get.
to_install() {
    { LC_ALL=C apt-cache policy "$@" 2>/dev/null || true; } |
        awk '$1 == "Installed:" { own = $2 } $1 == "Candidate:" { print own == "(none)" ? $2 : own }'
}

# Tools in the cache folder, which are too large to read each time and are never changed in place.
unpacked() {
    (cd "$TOOLS" && { find "$@" -type f -printf '%p %s %T@\n' 2>/dev/null || true; } | LC_ALL=C sort)
}

# The SIMD code and lavapipe's compiler both follow the processor.
processor() {
    uname -m
    sed -nE '/^$/q; /^(model name|flags|Features|CPU part)\s*:/p' /proc/cpuinfo
}

system_drivers() {
    installed libvulkan1 mesa-vulkan-drivers 'libllvm*' 'libdrm*[0-9]' spirv-tools vulkan-validationlayers
}

# The inputs of each stage that can be skipped.

# Of whatever runs on the processor and on the system's drivers. The arguments go to `sources`.
running_inputs() {
    processor
    system_drivers
    unpacked swiftshader
    sources "$@"
}

# The binaries of `tests` use none of these.
HARNESS="--built tests --without tests/released tests/seal tests/requirements.txt"

conformance_inputs() {
    running_inputs $HARNESS
}

drivers_inputs() {
    running_inputs $HARNESS
}

seal_inputs() {
    "$VENV/bin/python" --version
    "$VENV/bin/pip" freeze
    running_inputs --built tests --without tests/released --files pyproject.toml
}

# The versions that it installs are in scripts/common.sh.
torch_inputs() {
    processor
    sources --built python --without python/tests --files python/torch_tests python/examples/rerank.py pyproject.toml
}

current_mesa_inputs() {
    processor
    unpacked mesa
    sources $HARNESS --tested ckks --without ckks/tests --files scripts/{setup,with}-mesa
}

kernels_inputs() {
    to_install glslc libshaderc1
    sources --built glsl --files scripts/compile-kernels
}

isa_inputs() {
    system_drivers
    unpacked mesa libintel_noop_drm_shim.so
    # The bench links the compiler, which counting a kernel's or a routine's instructions does not call.
    local unused=(--without program)
    ! grep -rqwE -e 'vulkhe_program|--program' bench/src/isa scripts/check-isa || unused=()
    sources --built bench "${unused[@]}" --files scripts/{check-isa,setup-isa,setup-mesa}
}

arm_inputs() {
    to_install gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
    ls "$(rustc --print sysroot)/lib/rustlib"
    sources $HARNESS --files scripts/check-arm
}

package_inputs() {
    python3 --version
    sources --built python --tested glsl host-ref engine ckks program service \
        --files scripts/check-package {bench,tests}/Cargo.toml Cargo.lock pyproject.toml README.md LICENSE .git{ignore,attributes}
}
