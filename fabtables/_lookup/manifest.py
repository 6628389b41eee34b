"""The manifest: a table directory's recipe and parts, and the checksum of each file."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .. import __version__
from .._errors import FabtablesError, InputError
from .._stats.methods import Procedure
from .recipe import Grid, Recipe

FORMAT_NAME, FORMAT_VERSION = "fabtables", 2
DATABASE_NAME, MANIFEST_NAME, NEXT_MANIFEST_NAME = (
    "fab.duckdb",
    "manifest.json",
    "manifest.next.json",
)


class CorruptTableError(FabtablesError):
    def __init__(self, path: Path, error_message: object) -> None:
        super().__init__(
            f"the table {path} is damaged: {error_message}. Restore a copy, or run "
            "fabtables build on it again.",
            code="damaged-table",
        )


@dataclass(frozen=True)
class FileRecord:
    file: str
    bytes: int
    sha256: str

    @staticmethod
    def compute_fingerprint(path: Path) -> dict[str, Any]:
        with path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256").hexdigest()
        return {"bytes": path.stat().st_size, "sha256": digest}

    def find_corruption(self, table_directory: Path, verify_checksum: bool) -> str | None:
        path = table_directory / self.file
        if not path.is_file():
            return f"{self.file} is missing"
        if path.stat().st_size != self.bytes:
            return f"{self.file} has {path.stat().st_size:,} bytes; expected {self.bytes:,}"
        if verify_checksum and self.compute_fingerprint(path)["sha256"] != self.sha256:
            return f"{self.file} does not match its checksum"
        return None


@dataclass(frozen=True)
class PartRecord(FileRecord):
    procedure: Procedure
    kind: str
    n: float
    rows: int


@dataclass(frozen=True)
class Manifest:
    recipe: Recipe
    parts: list[PartRecord]
    database: FileRecord
    version: int = FORMAT_VERSION

    @property
    def id(self) -> str:
        return compute_content_id(self.recipe, self.parts)

    @property
    def files(self) -> list[FileRecord]:
        return [self.database, *self.parts]

    def check_files(self, table_directory: Path, verify_checksum: bool) -> None:
        for file in self.files:
            if error_message := file.find_corruption(table_directory, verify_checksum):
                raise CorruptTableError(table_directory, error_message)

    def write(self, path: Path) -> None:
        header = {"format": FORMAT_NAME, "format_version": FORMAT_VERSION, "built_by": __version__}
        body = _serialize_contents(self.recipe, self.parts) | {"database": asdict(self.database)}
        path.write_text(json.dumps(header | body, indent=1), encoding="utf-8")

    @classmethod
    def read(cls, path: Path) -> Manifest:
        try:
            fields = json.loads(path.read_text(encoding="utf-8"))
            if fields.get("format") != FORMAT_NAME:
                raise InputError(
                    f"{path.parent} is not a fabtables table: its manifest has another format.",
                    code="not-a-table",
                )
            check_version(path.parent, fields["format_version"])
            grids = {}
            for entry in fields["grids"]:
                n, mu, tau2 = (tuple(entry[axis]) for axis in ("n", "mu", "tau2"))
                procedure = Procedure(**entry["procedure"])
                grids[procedure, entry["kind"]] = Grid(n, mu, tau2, entry["steps"])
            parts = [
                PartRecord(**entry | {"procedure": Procedure(**entry["procedure"])})
                for entry in fields["parts"]
            ]
            recipe = Recipe(fields["description"], grids)
            return cls(recipe, parts, FileRecord(**fields["database"]), fields["format_version"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise CorruptTableError(
                path.parent, f"{path.name} cannot be read ({error!r})"
            ) from None


def compute_content_id(recipe: Recipe, parts: list[PartRecord]) -> str:
    """Return the hash that associates a manifest with its database."""
    return hashlib.sha256(json.dumps(_serialize_contents(recipe, parts)).encode()).hexdigest()


def check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"the table {path} has format version {version}, newer than the {FORMAT_VERSION} that "
            f"fabtables {__version__} reads. Upgrade fabtables.",
            code="unsupported-table-version",
        )
    if version < 1:
        raise CorruptTableError(path, f"the format version must be at least 1; got {version}")


def _serialize_contents(recipe: Recipe, parts: list[PartRecord]) -> dict[str, Any]:
    grids = [
        {"procedure": asdict(procedure), "kind": part_kind, **vars(grid)}
        for (procedure, part_kind), grid in recipe.grids.items()
    ]
    files = [vars(part) | {"procedure": vars(part.procedure)} for part in parts]
    return {"description": recipe.description, "grids": grids, "parts": files}
