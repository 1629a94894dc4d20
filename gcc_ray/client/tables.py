"""Results as Arrow tables, whose columns keep their types whatever the rows hold. It needs pyarrow."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

_SCORE = pa.struct([("index", pa.int32()), ("label", pa.string()), ("score", pa.float64())])
TYPES = {
    "path": pa.string(),
    "name": pa.string(),
    "label": pa.string(),
    "score": pa.float64(),
    "top": pa.list_(_SCORE),
    "objects": pa.list_(pa.struct([*_SCORE, ("box", pa.list_(pa.float64()))])),
    "output": pa.string(),  # JSON, since each image's may have another form.
    "embedding": pa.list_(pa.float32()),
    "exact": pa.bool_(),
    "expected_agreement": pa.float64(),
    "recovered_by": pa.string(),
    "late": pa.bool_(),
    "error": pa.string(),
    "model_version": pa.string(),
    "stamp": pa.string(),
}
# The columns that every prediction has.
MARKS = "exact", "expected_agreement", "recovered_by", "late", "error", "model_version"
# The columns of a prediction of classes.
CLASSES = "label", "score", "top", *MARKS
# The columns of a vector.
VECTORS = "embedding", "exact", "error", "model_version"


def table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> Any:
    """A table of results that were dumped as dictionaries. `label` and `score` are those of the best class."""

    def cell(row: Mapping[str, Any], column: str) -> Any:
        if column in ("label", "score"):
            return row["top"][0][column] if row.get("top") else None
        if (value := row.get(column)) and column == "error":
            return f"{value['code']}: {value['message']}"
        if column == "output":
            return None if row.get("error") else json.dumps(value)
        if column == "late":
            return bool(value)
        return value.encode(errors="replace").decode() if isinstance(value, str) else value

    return pa.table(
        {column: pa.array([cell(row, column) for row in rows], TYPES[column]) for column in columns}
    )
