"""A model's files, in a folder or from the hub. Neither code nor pickles are ever fetched."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from .._arguments import expect, path_of
from .._errors import FileError, InputError, UnsupportedError
from ._libraries import failing_as, quiet

WEIGHTS = "model.safetensors"
_SETTINGS = ["*.json", "*vocab.txt", "*merges.txt", "*.model"]
_EXPORTS = ["onnx/*", "openvino/*", "coreml/*"]
# Each makes transformers run or load something other than a plain model of its own.
_UNSUPPORTED_SETTINGS = {
    "auto_map": "needs code of its own, which is never run",
    "quantization_config": "is quantized",
    "transformers_weights": "names another file for its weights",
}


class Checkpoint:
    """Only the settings are fetched at first, so that an unsupported model costs no large download."""

    def __init__(self, name_or_folder: Any, revision: str | None) -> None:
        if not isinstance(name_or_folder, str | os.PathLike):
            raise InputError(
                f"the model is a {type(name_or_folder).__name__}; give its name on the hub, or save it with "
                "`save_pretrained` and give the folder"
            )
        self.name = path_of(name_or_folder)
        folder = Path(os.path.expanduser(self.name))
        is_path = (
            not isinstance(name_or_folder, str) or self.name.startswith((".", "~")) or folder.is_absolute()
        )
        self._is_local = is_path or not self.name or os.path.exists(folder)
        if not self._is_local:
            self.folder = self._fetched(_SETTINGS, revision and expect("revision", revision, str))
        elif not (self.name and folder.is_dir()):
            raise FileError(
                f"{self.name!r} is no folder; give the one with the model's config.json, or a name on the hub"
            )
        elif revision is not None:
            raise InputError(f"{self.name} is a folder, which has no revisions; leave out `revision`")
        else:
            self.folder = folder.absolute()
        self.modules = self._modules()
        # Early releases of sentence-transformers kept the encoder in a folder of its own.
        self.root = self.modules[0][1] if self.modules else self.folder
        self.config = self.settings(self.root / "config.json")
        self._require_plain()

    def _fetched(self, patterns: list[str], revision: str | None) -> Path:
        remedy = (
            "check its name and the network, log in with `hf auth login` if it is private, or give a folder"
        )
        with (
            quiet(),
            failing_as(FileError, f"{self.name!r} is no folder, and the hub does not give it", remedy),
        ):
            from huggingface_hub import snapshot_download

            return Path(
                snapshot_download(
                    self.name, revision=revision, allow_patterns=patterns, ignore_patterns=_EXPORTS
                )
            )

    def _json(self, path: Path, kind: type) -> Any:
        remedy = "give a model as transformers, sentence-transformers or timm saves it"
        with failing_as(FileError, f"{path.name} of {self.name} cannot be read", remedy):
            found = json.loads(path.read_bytes())
            if not isinstance(found, kind):
                raise ValueError(f"it holds a {type(found).__name__}")
        return found

    def settings(self, path: Path) -> dict[str, Any]:
        return self._json(path, dict)

    def optional_settings(self, path: Path) -> dict[str, Any]:
        return self.settings(path) if path.exists() else {}

    def _modules(self) -> list[tuple[str, Path]]:
        """The class and the folder of each module of sentence-transformers."""
        if not (path := self.folder / "modules.json").exists():
            return []
        with failing_as(FileError, f"modules.json of {self.name} is damaged", "save the model again"):
            modules = [(str(own["type"]), Path(own["path"])) for own in self._json(path, list)]
            if outside := [own for _, own in modules if own.is_absolute() or ".." in own.parts]:
                raise ValueError(f"{outside[0]} is outside the model's folder")
        return [(kind, self.folder / own) for kind, own in modules]

    def _require_plain(self) -> None:
        for name in ["config.json", "tokenizer_config.json", "preprocessor_config.json"]:
            settings = self.optional_settings(self.root / name)
            for key, fault in _UNSUPPORTED_SETTINGS.items():
                if settings.get(key):
                    raise UnsupportedError(
                        f"{self.name} {fault} (`{key}` in {name}); choose a model of transformers' or timm's "
                        f"own classes, with plain weights in {WEIGHTS}"
                    )
        if (self.root / "adapter_config.json").exists():
            raise UnsupportedError(f"{self.name} has an adapter; merge that into the model, and save it anew")

    @property
    def library(self) -> str:
        return "timm" if "architecture" in self.config else "transformers"

    @property
    def architecture(self) -> str:
        """Its class in transformers."""
        names = self.config.get("architectures")
        return str(names[0] if isinstance(names, list) and names else self.config.get("model_type"))

    @property
    def takes_images(self) -> bool:
        return self.library == "timm" or "ForImageClassification" in self.architecture

    def fetch_weights(self, folder: Path) -> None:
        """Those of the model, or of one of its modules."""
        index = self.optional_settings(folder / f"{WEIGHTS}.index.json").get("weight_map")
        names = sorted(set(map(str, index.values()))) if isinstance(index, dict) and index else [WEIGHTS]
        is_safe = all(own.endswith(".safetensors") and Path(own).name == own for own in names)
        paths = [folder / own for own in names]
        if is_safe and not self._is_local and not all(own.is_file() for own in paths):
            # A snapshot's folder is named after its commit.
            self._fetched([own.relative_to(self.folder).as_posix() for own in paths], self.folder.name)
        if not (is_safe and all(own.is_file() for own in paths)):
            raise UnsupportedError(
                f"{self.name} has no weights in safetensors ({(folder / WEIGHTS).relative_to(self.folder)}), "
                "and a pickle could run code; if you trust it, load it yourself and save it as safetensors"
            )
