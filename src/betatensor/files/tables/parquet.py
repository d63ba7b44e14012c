"""Tables in Parquet: a file, or a folder of parts."""

import json
from pathlib import Path
from typing import Any

from ...extras import require
from ...sparse_tensor import SparseTensor
from ..faults import parsing
from .frames import frame_tensor
from .table import Request


def read_parquet(path: Path, **options: Any) -> SparseTensor:
    """Read only the columns that are needed."""
    require("pandas", "tables")
    request, dataset = Request(**options), _open_parquet(path)
    stored = dataset.schema.names
    # pandas keeps an evenly spaced index in the file's notes, and not as a column.
    indexes = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
    noted = [index["name"] for index in indexes if isinstance(index, dict) and index["name"]]
    positions = request.positions([*stored, *(name for name in noted if name not in stored)])
    with parsing("Parquet file"):
        table = dataset.to_table([stored[k] for k in positions if k < len(stored)])
        table.validate(full=True)  # Damaged text would otherwise fail only when it is used.
        frame = table.to_pandas(integer_object_nulls=True)  # or one null makes the label 9 a 9.0
    return frame_tensor(frame, request)


def is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(5) == b"PAR1\x15"


def _open_parquet(path: Path) -> Any:
    """Folders named like `year=2024` give a column."""
    arrow, datasets = require("pyarrow", "tables"), require("pyarrow.dataset", "tables")
    if not path.is_dir():
        with parsing("Parquet file"):
            return datasets.dataset(path)
    # Writers keep their records under names such as _SUCCESS and .part-0.crc.
    files = []
    for file in filter(Path.is_file, sorted(path.rglob("*"))):
        is_hidden = any(name[0] in "_." for name in file.relative_to(path).parts)
        if not is_hidden and (file.suffix == ".parquet" or is_parquet(file)):
            files.append(file.as_posix())
    if kind := _format_with_old_parts(path, len(files)):
        raise ValueError(
            f"This {kind} table may keep replaced parts, which would count twice. "
            "Open it with its own library, and pass the frame to bt.from_table."
        )
    with parsing("folder of Parquet files"):
        base = path.as_posix()
        found = datasets.dataset(files, partitioning="hive", partition_base_dir=base)
        schemas = [part.physical_schema for part in found.get_fragments()]
        # As text, the folder agent=007 keeps its zeros.
        keys = arrow.schema((n, "string") for n in found.schema.names if n not in schemas[0].names)
        schema = arrow.unify_schemas([*schemas, keys], promote_options="permissive")
        hive = datasets.partitioning(keys, flavor="hive")
        return datasets.dataset(files, schema, partitioning=hive, partition_base_dir=base)


def _format_with_old_parts(folder: Path, count: int) -> str | None:
    """Some formats keep old parts beside new ones, and only their log tells them apart."""
    if (folder / "_delta_log").is_dir():
        log = b"".join(file.read_bytes() for file in folder.glob("_delta_log/*.json"))
        return "Delta" if log.count(b'"add"') != count or b'"remove"' in log else None
    if versions := [json.loads(f.read_bytes()) for f in folder.glob("metadata/*.metadata.json")]:
        latest = max(versions, key=lambda version: version.get("last-updated-ms", 0))
        summaries = {s.get("snapshot-id"): s.get("summary") for s in latest.get("snapshots", ())}
        current = summaries.get(latest.get("current-snapshot-id")) or {}
        files = [int(current.get(f"total-{kind}-files", 0)) for kind in ("data", "delete")]
        return None if files == [count, 0] else "Iceberg"
    return "Hudi" if (folder / ".hoodie").is_dir() else None
