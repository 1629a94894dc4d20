"""A function for Ray Data's `map_batches`, which sends each batch to a running service."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from gcc_ray.client.clients import Client
from gcc_ray.errors import ConfigError
from gcc_ray.wire import Embedding, Prediction


class BatchMapper:
    """Has the service answer each row of a batch, and keeps the row's other columns.

    `column` holds the files or the pixels, and is replaced by the results. A bad file is a row with an `error`. The
    other `options` go to the client's method for the `task`. Answers are exact, unless those name a `deadline_ms`
    or an `agreement`.
    """

    def __init__(
        self,
        url: str | Sequence[str] = "http://127.0.0.1:8000",
        token: str | None = None,
        *,
        task: Literal["classify", "embed", "predict", "detect"] = "classify",
        column: str = "bytes",
        timeout: float = 600.0,
        **options: Any,
    ) -> None:
        if task not in ("classify", "embed", "predict", "detect"):
            raise ConfigError(f"the task must be 'classify', 'embed', 'predict' or 'detect', not {task!r}")
        if task != "embed" and not options.keys() & {"deadline_ms", "agreement"}:
            options.setdefault("exact", True)
        self._client = Client(url, token, timeout=timeout)
        self._task, self._column, self._options = task, column, options
        self._types: dict[str, Any] = {}
        self._taken_for_text: set[str] = set()

    def __call__(self, batch: Any) -> Any:
        """Takes a batch in any of Ray Data's formats, and gives an Arrow table."""
        import pyarrow as pa
        from ray.data.block import BlockAccessor

        from gcc_ray.client.tables import CLASSES, MARKS, VECTORS, table

        given = _as_table(batch)
        if self._column not in given.column_names:
            raise ConfigError(
                f"the batch has no column {self._column!r}, only {', '.join(given.column_names)}"
            )
        images = BlockAccessor.for_block(given).to_numpy(self._column)
        files = [b"" if image is None else image for image in images]
        results: Sequence[Prediction | Embedding]
        if self._task == "embed":
            results, columns = self._client.embed(files, **self._options), list(VECTORS)
        elif self._task == "predict":
            results, columns = self._client.predict(files, **self._options), ["output", *MARKS]
        elif self._task == "detect":
            results, columns = self._client.detect(files, **self._options), ["objects", *MARKS]
        else:
            results, columns = self._client.classify(files, **self._options), list(CLASSES)
            if self._options.get("embedding"):
                columns.append("embedding")
        found = table([result.model_dump(exclude_unset=True) for result in results], columns)
        if taken := sorted({*given.column_names} & {*columns}):
            raise ConfigError(f"the batch has a column {taken[0]!r} already; rename it")
        kept = given.drop_columns(self._column)
        typed = [self._typed(name, kept[name]) for name in kept.column_names]
        return pa.table([*typed, *found.columns], [*kept.column_names, *found.column_names])

    def _typed(self, name: str, column: Any) -> Any:
        """Gives a type to a column that is all None, so that all batches have one schema.

        NumPy's batches do not say which. The column gets the type that it had before, or else that of text.
        """
        import pyarrow as pa

        if pa.types.is_null(column.type):
            if name not in self._types:
                self._taken_for_text.add(name)
            return column.cast(self._types.get(name, pa.string()))
        if name in self._taken_for_text and column.type not in (pa.string(), pa.large_string(), pa.binary()):
            raise ConfigError(
                f"the column {name!r} was all None in an earlier batch, and was taken for text, but it holds "
                f"{column.type}; give map_batches batch_format='pyarrow', which keeps the columns' types"
            )
        self._types[name] = column.type
        return column


def _as_table(batch: Any) -> Any:
    """A batch as an Arrow table. Only what Arrow has no type for, such as tensors, gets one of Ray Data's."""
    import pyarrow as pa
    from ray.data.block import BlockAccessor

    if not isinstance(batch, Mapping):
        return BlockAccessor.for_block(batch).to_arrow()
    columns = {}
    for name, values in batch.items():
        try:
            columns[name] = pa.array(values)
        except pa.ArrowException:
            columns[name] = BlockAccessor.batch_to_arrow_block({name: values})[name]
    return pa.table(columns)
