"""Lists what a test is built from, with a hash of each file. scripts/passes.sh runs it in the checkout."""

from __future__ import annotations

import argparse
import hashlib
import json
import re
import subprocess
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path.cwd()
# The folders of a crate that its library and its binaries are not built from.
FOR_TESTS = ["tests", "examples", "benches"]
LEFTOVERS = {"__pycache__", "_native.abi3.so"}


def metadata() -> Any:
    """The dependency graph, with the features that building the whole workspace gives."""
    host = subprocess.check_output(["rustc", "--print", "host-tuple"], text=True).strip()
    platforms = [f"--filter-platform={own}" for own in [host, "aarch64-unknown-linux-gnu"]]
    return json.loads(
        subprocess.check_output(["cargo", "metadata", "--quiet", "--format-version=1", *platforms])
    )


def crates(built: list[Path], tested: list[Path], without: list[Path]) -> tuple[list[str], set[Path]]:
    """A description of each package that these crates depend on, and the folders of the local ones."""
    graph = metadata()
    nodes = {node["id"]: node for node in graph["resolve"]["nodes"]}
    packages = {package["id"]: package for package in graph["packages"]}
    folders = {
        name: Path(package["manifest_path"]).parent
        for name, package in packages.items()
        if package["source"] is None
    }
    names = {folder: name for name, folder in folders.items()}
    entry = r'name = "(.*)"\nversion = "(.*)"\nsource = "(.*)"\nchecksum = "(.*)"'
    checksums = {own[:3]: own[3] for own in re.findall(entry, (ROOT / "Cargo.lock").read_text())}

    reached, waiting = set(), [names[folder] for folder in built + tested]
    while waiting:
        name = waiting.pop()
        if name in reached or folders.get(name) in without:
            continue
        reached.add(name)
        for dependency in nodes[name]["deps"]:
            if folders.get(name) in tested or any(own["kind"] != "dev" for own in dependency["dep_kinds"]):
                waiting.append(dependency["pkg"])

    lines = []
    for name in reached:
        key = tuple(packages[name][field] for field in ["name", "version", "source"])
        lines.append(f"{key} {checksums.get(key)} {nodes[name]['features']}")
    return sorted(lines), {folders[name] for name in reached & folders.keys()}


def walk(path: Path, without: list[Path]) -> Iterator[Path]:
    if path in without or path.name in LEFTOVERS:
        return
    yield path
    if path.is_dir():
        for child in sorted(path.iterdir()):
            yield from walk(child, without)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--since", type=Path, required=True, help="a file from before anything was built")
    for option, meaning in [
        ("built", "folders of crates whose libraries and binaries run"),
        ("tested", "folders of crates whose tests or examples run too"),
        ("files", "further files and folders"),
        ("without", "crates, folders and files among all those that cannot matter"),
    ]:
        parser.add_argument(
            f"--{option}", type=ROOT.joinpath, nargs="+", action="extend", default=[], help=meaning
        )
    arguments = parser.parse_args()

    lines, folders = crates(arguments.built, arguments.tested, arguments.without)
    paths = {path for own in [ROOT / "Cargo.toml", *arguments.files] for path in walk(own, arguments.without)}
    for folder in folders:
        unused = [] if folder in arguments.tested else [folder / own for own in FOR_TESTS]
        paths.update(walk(folder, arguments.without + unused))
    for path in sorted(paths):
        if path.is_file():
            name = path.relative_to(ROOT) if path.is_relative_to(ROOT) else path
            is_executable = path.stat().st_mode & 0o100 != 0
            lines.append(f"{name} {is_executable} {hashlib.sha256(path.read_bytes()).hexdigest()}")

    # What was built may not be what is there now, so the listing must equal no other.
    start = arguments.since.stat().st_mtime_ns
    if any(path.stat().st_ctime_ns > start for path in [*paths, ROOT / "Cargo.lock"] if path.exists()):
        lines.append(f"edited during the run {uuid.uuid4()}")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
