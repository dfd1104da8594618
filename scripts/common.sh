# Shared by the scripts beside it.

# Downloaded and built tools, kept between checkouts.
TOOLS="${XDG_CACHE_HOME:-$HOME/.cache}/vulkhe"
mkdir -p "$TOOLS"
# Keeps lavapipe from AVX-512, so that it compiles for one set of instructions on every processor that runs the tests.
export GALLIUM_OVERRIDE_CPU_CAPS=avx

# Runs a command, and shows its output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1) || {
        echo "$output" >&2
        return 1
    }
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs those of the Debian packages that are missing, saying so first.
apt_install() {
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian; make sure that you have the equivalents of: $*"
        return
    fi
    local package missing=()
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    echo "Installing with apt-get: ${missing[*]}"
    # An unrelated repository that fails must not stop the install.
    quietly as_root apt-get update || true
    quietly as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
}

# Runs apt-get or apt-cache on Debian's trixie and its backports, from the system's own mirror. The lists and
# downloads go to the current folder, and no package counts as installed.
on_backports() {
    local mirror suite
    local options=(-qq -o "Dir::Etc::SourceList=$PWD/sources.list" -o Dir::Etc::SourceParts=/dev/null -o "Dir::State::Lists=$PWD/lists"
        -o "Dir::State::status=$PWD/status" -o "Dir::Cache::archives=$PWD/archives" -o Dir::Cache::pkgcache=
        -o Dir::Cache::srcpkgcache= -o Debug::NoLocking=true)
    if [ ! -f sources.list ]; then
        apt_install debian-archive-keyring >&2
        mirror=$(apt-get indextargets --no-release-info --format '$(RELEASE) $(REPO_URI)' | awk '$1 == "bookworm" { print $2; exit }')
        mkdir -p lists/partial archives/partial
        touch status
        for suite in trixie trixie-backports; do
            echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main"
        done >sources.list
        quietly apt-get "${options[@]}" update
    fi
    "$1" "${options[@]}" "${@:2}"
}

# SEAL, TenSEAL and the Python linters.
VENV="$TOOLS/venv"

python_environment() {
    cmp -s tests/requirements.txt "$VENV/requirements.txt" && "$VENV/bin/python" -c '' && return
    apt_install ca-certificates python3 python3-venv
    echo "Installing tests/requirements.txt into $VENV"
    python3 -m venv --clear "$VENV"
    quietly "$VENV/bin/pip" install -r tests/requirements.txt
    cp tests/requirements.txt "$VENV"
}

# PyTorch and Hugging Face's libraries, apart from the rest so that the other stages show that vulkhe works without them.
TORCH_ENV="$TOOLS/torch"

# PyPI's build for Linux brings gigabytes of CUDA, so conda-forge's for the CPU comes first.
torch_environment() {
    local torch=2.13.0 vision=0.28.0
    local others=(numpy==2.4.6 pillow==12.3.0 pytest==9.1.1 timm==1.0.27 tokenizers==0.23.3 transformers==5.17.0)
    local versions="torch==$torch torchvision==$vision ${others[*]}"
    [ "$(cat "$TORCH_ENV/versions" 2>/dev/null)" = "$versions" ] && "$TORCH_ENV/bin/python" -c '' && return
    echo "Installing $versions into $TORCH_ENV"
    rm -rf "$TORCH_ENV"
    if command -v micromamba >/dev/null; then
        quietly micromamba create --yes --root-prefix "$SCRATCH/mamba" --prefix "$TORCH_ENV" --override-channels --channel conda-forge \
            python=3.12 "pytorch=$torch=cpu_generic*" "torchvision=$vision=cpu*" "${others[@]}"
    else
        python3 -m venv "$TORCH_ENV"
        quietly "$TORCH_ENV/bin/pip" install "torch==$torch" "torchvision==$vision" "${others[@]}"
    fi
    echo "$versions" >"$TORCH_ENV/versions"
}

# Lays out the Python package in the second folder as a wheel holds it, with the library built in the first.
assemble_package() {
    cp -r python/vulkhe "$2"
    cp --remove-destination "$1/libvulkhe_python.so" "$2/vulkhe/_native.abi3.so"
}
