"""Fails if Rust modules import one another in a circle: scripts/check_imports.py FOLDER...

In each folder beneath those given, the files, the sub-folders and the folder's own module must import one
way. A name belongs to the file that defines it, however it is re-exported. Tests are left out. Method calls
need types to resolve, so they are not seen.
"""

from __future__ import annotations

import argparse
import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

Names = tuple[str, ...]

TOKEN = re.compile(
    r"""(?P<comment>//[^\n]*|/\*)
    | (?P<literal>[bc]?r(?P<hashes>\#*)".*?"(?P=hashes) | [bc]?"(?:\\.|[^"\\])*" | b?'(?:\\.[^']*|[^'\\])')
    | (?:r\#|')?\w+ | :: | \.\. | \S""",
    re.VERBOSE | re.DOTALL,
)
COMMENT_EDGE = re.compile(r"/\*|\*/")
CLOSERS = {"(": ")", "[": "]", "{": "}"}
DEFINERS = {"const", "enum", "fn", "static", "struct", "trait", "type", "union"}
TEST_ONLY = re.compile(r"cfg\((test\)|all\((.*,)?test[,)])")


@dataclass(eq=False)
class Module:
    file: Path
    # Where its children's files lie.
    folder: Path
    parent: Module | None
    children: dict[str, Module] = field(default_factory=dict)
    items: set[str] = field(default_factory=set)
    macros: set[str] = field(default_factory=set)
    # The paths that `use` binds to each name. Globs are under `*`.
    bound: dict[str, list[Names]] = field(default_factory=lambda: defaultdict(list))
    # The paths in its code and its private `use`s, and those in its `pub use`s.
    mentions: set[Names] = field(default_factory=set)
    exports: set[Names] = field(default_factory=set)
    invoked: set[str] = field(default_factory=set)

    def lineage(self) -> list[Module]:
        """From the crate's root down to this module."""
        return [*(self.parent.lineage() if self.parent else []), self]

    def subtree(self) -> Iterator[Module]:
        yield self
        for child in self.children.values():
            yield from child.subtree()


def tokenize(text: str) -> Iterator[str]:
    """Without comments, and with every string or character as one quotation mark."""
    at = 0
    while token := TOKEN.search(text, at):
        at = token.end()
        depth = int(token[0] == "/*")
        while depth and (edge := COMMENT_EDGE.search(text, at)):
            at, depth = edge.end(), depth + (1 if edge[0] == "/*" else -1)
        if not token["comment"]:
            yield '"' if token["literal"] else token[0].removeprefix("r#")


def after_group(tokens: list[str], at: int) -> int:
    """The position after the token at `at`, or after its closing bracket if it opens one."""
    closer, at = CLOSERS.get(tokens[at]), at + 1
    while closer and tokens[at] != closer:
        at = after_group(tokens, at)
    return at + bool(closer)


def after_item(tokens: list[str], at: int) -> int:
    while tokens[at] not in (";", "{"):
        at = after_group(tokens, at)
    return after_group(tokens, at)


def use_tree(tokens: list[str]) -> Iterator[tuple[str, Names]]:
    """Each name that a `use` binds, with its path."""
    prefixes: list[Names] = [()]
    path: Names = ()
    alias = None
    for previous, token in pairwise(["", *tokens, ","]):
        if token == "{":
            prefixes.append(path)
        elif token in (",", "}"):
            if previous not in ("{", ",", "}"):
                yield alias or path[-1], path
            if token == "}":
                prefixes.pop()
            path, alias = prefixes[-1], None
        elif previous == "as":
            alias = token
        elif token not in ("::", "as", "$") and not (token == "self" and path):
            path += (token,)


def read_child(parent: Module, name: str, body: list[str] | None) -> None:
    folder = parent.folder / name
    files = [parent.file] if body is not None else [folder.with_suffix(".rs"), folder / "mod.rs"]
    file = next((file for file in files if file.is_file()), None)
    if file is None:
        sys.exit(f"{parent.file} declares the module {name}, but there is no {files[0]} or {files[1]}")
    child = parent.children[name] = Module(file, folder, parent)
    read(child, body)


def read(module: Module, body: list[str] | None = None) -> None:
    """Fills in a module and its descendants, from its file unless it is inline."""
    tokens = [*(tokenize(module.file.read_text(encoding="utf-8")) if body is None else body), "", ""]
    at = depth = 0
    is_public = is_test = False
    while token := tokens[at]:
        following, end = tokens[at + 1], at + 1
        if token == "#" and following == "[":
            end = after_group(tokens, end)
            is_test, at = is_test or bool(TEST_ONLY.match("".join(tokens[at + 2 : end]))), end
            continue
        if token == "pub":
            is_restricted = following == "(" and tokens[at + 2] in ("crate", "in", "self", "super")
            is_public, at = True, after_group(tokens, end) if is_restricted else end
            continue
        if token == "use" and following != "<":
            end = tokens.index(";", at)
            for name, path in [] if is_test else use_tree(tokens[at + 1 : end]):
                module.bound[name].append(path)
                (module.exports if is_public else module.mentions).add(path)
        elif is_test and token in ("fn", "impl", "mod"):
            end = after_item(tokens, at)
        elif token == "mod":
            end = after_item(tokens, at)
            read_child(module, following, tokens[at + 3 : end - 1] if tokens[at + 2] == "{" else None)
        elif token == "macro_rules":
            module.macros.add(tokens[at + 2])
        elif token in DEFINERS and depth == 0:
            module.items.add(following)
        elif token.isidentifier() and tokens[at - 1] not in (".", "::", "fn"):
            while tokens[end] == "::" and tokens[end + 1].isidentifier():
                end += 2
            # A colon follows the name of a field or a parameter.
            if tokens[end] != ":":
                module.mentions.add(tuple(tokens[at:end:2]))
            if following == "!" and tokens[at + 2] in CLOSERS:
                module.invoked.add(token)
        depth += (token == "{") - (token == "}")
        at, is_public, is_test = end, False, False


def resolve(
    module: Module, path: Names, seen: frozenset[tuple[Module, Names]] = frozenset()
) -> Module | None:
    """The module that defines what `path` names in `module`, if it is an item of this crate."""
    if not path or (module, path) in seen:
        return None
    seen, name, rest = seen | {(module, path)}, path[0], path[1:]
    inner = {"crate": module.lineage()[0], "super": module.parent, "self": module, **module.children}.get(
        name
    )
    if inner and rest == ("*",):
        return inner
    if inner and rest:
        # An item that is nowhere to be seen comes from a macro.
        is_unseen = not (rest[0] in (*inner.bound, *inner.children, "super") or "*" in inner.bound)
        return resolve(inner, rest, seen) or (inner if is_unseen else None)
    if name in module.items or (name in module.macros and not rest):
        return module
    routes = [target + rest for target in module.bound.get(name, []) if name != "*"]
    if name not in module.bound:
        routes += [glob[:-1] + path for glob in module.bound.get("*", []) if glob[0] != name]
    found = (resolve(module, route, seen) for route in routes)
    # Behind a glob, only a definition that can be seen shows that the name is there.
    return next((m for m in found if m and (name in module.bound or name in m.items | m.macros)), None)


def imports(module: Module) -> Iterator[tuple[Module, str]]:
    """The modules that this one takes from, each with a name that it takes."""
    for path in sorted(module.mentions | module.exports):
        source = resolve(module, path)
        # A glob from above takes only the names that are mentioned.
        if path[-1] == "*" and source in module.lineage():
            continue
        if source and (path in module.mentions or module not in source.lineage()):
            yield source, "::".join(path)
    for name in sorted(module.invoked - set(module.bound)):
        if source := next((outer for outer in reversed(module.lineage()) if name in outer.macros), None):
            yield source, f"{name}!"


def circles(top: Module) -> Iterator[list[str]]:
    """The steps of circles in and beneath `top`. Of those that share a step, only one is given."""
    # For each folder and each of its entries, the entries that it imports, with an example.
    graphs: dict[Module, dict[Module, dict[Module, str]]] = defaultdict(lambda: defaultdict(dict))
    for module in top.subtree():
        for source, name in imports(module):
            if source.file != module.file and top in source.lineage():
                shared = [outer for outer in module.lineage() if outer in source.lineage()]
                # The folder's own module stands for itself, and any other for the entry that holds it.
                importer, imported = (end.lineage()[: len(shared) + 1][-1] for end in (module, source))
                step = f"{os.path.relpath(module.file)} takes {name} from {os.path.relpath(source.file)}"
                graphs[shared[-1]][importer].setdefault(imported, step)
    for graph in graphs.values():
        while True:
            try:
                TopologicalSorter(graph).prepare()
                break
            except CycleError as error:
                yield [graph[importer].pop(imported) for importer, imported in pairwise(error.args[1][::-1])]


def module_of(folder: Path) -> Module:
    files = (outer / name for outer in (folder, *folder.parents) for name in ("lib.rs", "main.rs"))
    if file := next((file for file in files if file.is_file()), None):
        root = Module(file, file.parent, None)
        read(root)
        for module in root.subtree():
            if module.folder == folder:
                return module
    sys.exit(f"{folder} is not the folder of a module; name a crate's src, or a folder in it")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    found = [
        circle for folder in parser.parse_args().folders for circle in circles(module_of(folder.resolve()))
    ]
    for circle in found:
        print("Imports run in a circle:", *circle, sep="\n    ", file=sys.stderr)
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
