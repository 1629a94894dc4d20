"""A function for Ray Data's `map_batches`, which sends each batch to a running service."""

from collections.abc import Sequence
from typing import Any, Literal

from gcc_ray.client.clients import Client
from gcc_ray.errors import ConfigError


class BatchMapper:
    """Gives each row's classes or vector in place of its `column` of image files, and keeps its other columns.

    A bad file is a row with an `error`. The other `options` are those of the client's `classify` or `embed`.
    Answers are exact, unless those name a `deadline_ms` or an `agreement`.
    """

    def __init__(
        self,
        url: str | Sequence[str] = "http://127.0.0.1:8000",
        token: str | None = None,
        *,
        task: Literal["classify", "embed"] = "classify",
        column: str = "bytes",
        timeout: float = 600.0,
        **options: Any,
    ) -> None:
        if task not in ("classify", "embed"):
            raise ConfigError(f"the task must be 'classify' or 'embed', not {task!r}")
        exact = (
            {"exact": True}
            if task == "classify" and not options.keys() & {"deadline_ms", "agreement"}
            else {}
        )
        self._client = Client(url, token, timeout=timeout)
        self._task, self._column, self._options = task, column, exact | options

    def __call__(self, batch: Any) -> Any:
        """Takes a batch in any of Ray Data's formats, and gives an Arrow table."""
        import pyarrow as pa

        from gcc_ray.client.tables import CLASSES, VECTORS, table

        given = pa.table(batch)
        if self._column not in given.column_names:
            raise ConfigError(
                f"the batch has no column {self._column!r}, only {', '.join(given.column_names)}"
            )
        files = [file or b"" for file in given[self._column].to_pylist()]
        results = getattr(self._client, self._task)(files, **self._options)
        columns = (
            VECTORS
            if self._task == "embed"
            else (*CLASSES, *["embedding"] * bool(self._options.get("embedding")))
        )
        found = table([result.model_dump(exclude_unset=True) for result in results], columns)
        if taken := sorted({*given.column_names} & {*columns}):
            raise ConfigError(f"the batch has a column {taken[0]!r} already; rename it")
        kept = given.drop_columns(self._column)
        return pa.table([*kept.columns, *found.columns], [*kept.column_names, *found.column_names])
