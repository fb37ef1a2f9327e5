"""A store on disk: chunks written atomically as Parquet, beside a manifest, by one run at a time."""

import errno
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import filelock
import numpy as np
import pyarrow as pa

from jaxpanel.errors import InputError, counted, listing, warn
from jaxpanel.montecarlo.plan.cells import Cell
from jaxpanel.montecarlo.programs.replication import Replication
from jaxpanel.montecarlo.store import manifest as manifests
from jaxpanel.montecarlo.store.chunk_files import columns_of, open_chunk, read_chunk, write_chunk, write_columns
from jaxpanel.montecarlo.store.memory import Chunk, Store
from jaxpanel.montecarlo.store.migrations import Manifest

_LOCK = "_lock"
# It sorts before any cell's id.
_ALL_COLUMNS = "0-columns.parquet"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
_PARTIAL = "_partial-"
_UNREADABLE = (pa.ArrowException, OSError, KeyError, ValueError, TypeError)


class FolderStore(Store):
    def __init__(self, folder: Path, manifest: Manifest, repair: bool) -> None:
        """Index the folder's chunks. With `repair`, read each in full and set the damaged ones aside."""
        super().__init__()
        self.folder = folder
        self.manifest = manifest
        damaged = []
        for path in sorted(folder.glob("[!_.]*.parquet")):
            cell_id = path.name.partition("-")[0]
            if cell_id not in manifest["cells"]:
                continue
            try:
                chunk = open_chunk(path)
                if repair:
                    read_chunk(chunk)
                self.chunks[cell_id].append(chunk)
            except _UNREADABLE:
                damaged.append(path.name)
                if repair:
                    path.replace(folder / f"_damaged-{path.name}.bad")
        if damaged:
            outcome = "set aside, to be computed again" if repair else "left out; run the study again to repair it"
            warn(f"{counted(len(damaged), 'damaged chunk')} in {folder} {outcome}: {listing(damaged, 3)}.")
        self._columns: pa.Schema | None = None

    def add_cells(self, cells: Sequence[Cell]) -> None:
        for cell in cells:
            record = self.manifest["cells"].setdefault(cell.id, manifests.describe_cell(cell))
            record["estimators"] = [estimator.label for estimator in cell.estimators]

    def estimators(self, cell_id: str) -> frozenset[str]:
        return frozenset(self.manifest["cells"][cell_id].get("estimators") or super().estimators(cell_id))

    def adopt_program(self, cell_id: str, replication: Replication) -> None:
        """Take this program for the one that makes the cell's results."""
        self.manifest["cells"][cell_id]["program"] = manifests.describe_program(self.manifest, replication)

    def note_program(self, cells: Sequence[Cell], replication: Replication) -> None:
        # On disk before the first chunk, so that no result is ever without its identity.
        new_cells = [cell for cell in cells if not self.has_results(cell.id)]
        for cell in new_cells:
            self.adopt_program(cell.id, replication)
        if new_cells:
            self.record({})

    def record(self, reps: Mapping[str, int]) -> None:
        for key, count in reps.items():
            self.manifest["cells"][key]["reps"] = max(count, self.manifest["cells"][key]["reps"])
        text = manifests.as_text(self.manifest)
        self._write(manifests.FILE_NAME, lambda path: path.write_text(text, encoding="utf-8"))

    def _keep(self, cell: Cell, chunk: Chunk) -> Chunk:
        name = f"{cell.id}-{chunk.start:010d}-{chunk.stop:010d}.parquet"
        self._write(name, lambda path: write_chunk(path, chunk, cell.labels, self.manifest["types"]))
        if not self.chunks[cell.id]:
            self._note_columns(self.folder / name)
        return chunk._replace(content=self.folder / name)

    def _note_columns(self, path: Path) -> None:
        """A reader takes the columns from the first file. So if files differ, an empty one with all goes first."""
        if self._columns is None:
            schemas = [columns_of(chunks[0].content) for chunks in self.chunks.values() if chunks]
        else:
            schemas = [self._columns]
        schemas.append(columns_of(path))
        self._columns = pa.unify_schemas(schemas)
        if any(len(schema) < len(self._columns) for schema in schemas):
            self._write(_ALL_COLUMNS, lambda target: write_columns(target, self._columns))

    def values_of(self, chunk: Chunk) -> np.ndarray:
        try:
            return read_chunk(chunk)
        except _UNREADABLE as error:
            raise InputError(f"{chunk.content} is damaged or gone. Run the study again to repair it.") from error

    def _write(self, name: str, write: Callable[[Path], object]) -> None:
        partial = self.folder / f"{_PARTIAL}{name}.tmp"
        try:
            write(partial)
            if name == manifests.FILE_NAME:
                # A lost chunk is computed again, but a manifest cannot be.
                with partial.open("rb+") as file:
                    os.fsync(file.fileno())
            partial.replace(self.folder / name)
        except OSError as error:
            with suppress(OSError):
                partial.unlink()
            reason = os.strerror(error.errno) if error.errno else str(error)
            raise OSError(
                error.errno,
                f"Cannot write to {self.folder}: {reason}. The finished chunks are safe. "
                "Free some disk space, then run the same command to resume.",
            ) from error


@contextmanager
def writable_folder(folder: Path, run: Manifest) -> Iterator[FolderStore]:
    """Lock a new folder, or one that holds the same study."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        resumed = (folder / manifests.FILE_NAME).exists()
        strangers = [path.name for path in folder.iterdir() if not path.name.startswith((_LOCK, _PARTIAL, "."))]
        if strangers and not resumed:
            raise InputError(f"{folder} holds other files ({listing(strangers, 3)}) and no study. Use a new folder.")
        lock = _locked(folder)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or use another folder. If none is, delete its {_LOCK}."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot use {folder} for results: {error.strerror}. Choose another folder.") from error
    with lock:
        if (folder / manifests.FILE_NAME).exists():
            run = manifests.merged(manifests.read_manifest(folder), run, folder)
        for leftover in folder.glob(f"{_PARTIAL}*.tmp"):
            leftover.unlink()
        try:
            yield FolderStore(folder, run, repair=True)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"The finished chunks are saved in {folder}. Run the same command to resume.")
            raise


def _locked(folder: Path) -> AbstractContextManager[object]:
    try:
        return filelock.FileLock(folder / _LOCK, blocking=False).acquire()
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
    warn(f"The file system of {folder} has no locks. Make sure that no other run writes to it at the same time.")
    return nullcontext()


def readable_folder(folder: Path) -> FolderStore:
    """Open a study's folder, or a folder with one study inside it, without changing anything."""
    if not (folder / manifests.FILE_NAME).exists():
        inside = sorted(path.parent for path in folder.glob(f"*/{manifests.FILE_NAME}"))
        if len(inside) != 1:
            offer = f"Load one of {listing(inside)}." if inside else "Give the folder that was passed as out."
            raise InputError(f"{folder} is not the folder of a study. {offer}")
        folder = inside[0]
    return FolderStore(folder, manifests.read_manifest(folder), repair=False)
