"""Save a run so that it can resume, bit for bit."""

import hashlib
import json
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

import hetgen
from hetgen.engines.gibbs.chain import Chain
from hetgen.errors import InputError
from hetgen.tables import atomic_path

_KIND = "hetgen checkpoint"
_VERSION = "version of hetgen"


def _source_version() -> str:
    """The version, with a digest of every source file of the engine."""
    root = Path(hetgen.__file__).parent
    folders = ("engines/gibbs", "kernels", "mme")
    files = sorted(path for folder in folders for path in (root / folder).glob("*.py"))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    return f"{hetgen.__version__}+{digest[:12]}"


# Read on import, so that it describes the code that this process holds.
SOURCE_VERSION = _source_version()


@dataclass
class Position:
    """How far every chain is. ``sampled`` counts the iterations since the warm-up."""

    thin: int
    tuned: int = 0
    sampled: int = 0


@dataclass(frozen=True)
class Checkpoint:
    """A file, and the ``identity`` (model, options and code) of the only run that may use it."""

    path: Path
    identity: dict[str, Any]

    def save(
        self, seed: int, position: Position, chains: Sequence[Chain], trace: np.ndarray
    ) -> None:
        if self.path.exists():  # Another run may have taken the path since this one began.
            self.saved_seed(seed)
        header = {
            "kind": _KIND,
            "identity": self.identity,
            "seed": seed,
            "position": asdict(position),
            "generators": [chain.rng.bit_generator.state for chain in chains],
        }
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        for c, chain in enumerate(chains):
            arrays[f"memory_{c}"] = chain.memory
            arrays[f"trace_{c}"] = trace[c, : position.sampled // position.thin]
        with atomic_path(self.path, overwrite=True) as temporary, open(temporary, "wb") as file:
            np.savez(file, **arrays)

    def saved_seed(self, seed: int | None) -> int | None:
        """The seed of the run to resume, or None if there is none. Refuses any other run's file."""
        if not self.path.exists():
            if not self.path.parent.is_dir():
                raise InputError(f"The checkpoint's folder, {self.path.parent}, does not exist.")
            return None
        header = self._header()
        if (version := header["identity"].get(_VERSION)) != self.identity[_VERSION]:
            raise InputError(
                f"{self.path} was written by another version of hetgen ({version}; this is "
                f"{self.identity[_VERSION]}), whose chains this one cannot continue. Finish the "
                "run with that version, or choose another path to start again."
            )
        differing = [k for k, value in self.identity.items() if header["identity"].get(k) != value]
        differing += ["seed"] * (seed not in (None, header["seed"]))
        if differing:
            raise InputError(
                f"{self.path} is the checkpoint of another run, which differs in: "
                f"{', '.join(differing)}. Repeat that call exactly, or choose another path."
            )
        return int(header["seed"])

    def restore(self, chains: Sequence[Chain], trace: np.ndarray) -> Position:
        header = self._header()
        for c, chain in enumerate(chains):
            memory, saved = self._array(f"memory_{c}"), self._array(f"trace_{c}")
            if (memory.shape, saved.shape[1:]) != (chain.memory.shape, trace.shape[2:]):
                raise InputError(
                    f"The chains in {self.path} are laid out otherwise than this run's, as can "
                    "happen on a machine with other memory or libraries. Choose another path."
                )
            chain.memory[:] = memory
            chain.rng.bit_generator.state = header["generators"][c]
            trace[c, : len(saved)] = saved
        return Position(**header["position"])

    def _header(self) -> dict[str, Any]:
        text = self._array("header").tobytes()
        if _KIND.encode() not in text:
            raise InputError(f"{self.path} exists and is not a checkpoint. Choose another path.")
        return json.loads(text)

    def _array(self, name: str) -> np.ndarray:
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError, IsADirectoryError) as error:
            raise InputError(
                f"{self.path} exists, and is damaged or not a checkpoint. Choose another path."
            ) from error
