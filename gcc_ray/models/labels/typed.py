"""Reads zero-shot labels. They are texts for the model to read, so each is taken as it was typed."""

import re
from pathlib import Path

from gcc_ray.errors import ModelError
from gcc_ray.models.labels.files import Labels, is_structured, label_text, read_labels


def typed_labels(given: Labels) -> list[str]:
    """Reads one label from each line, or from between the commas of a lone line.

    JSON, YAML, and a CSV file of several columns are read as a classifier's labels are.
    """
    if not isinstance(given, Path) or is_structured(given):
        return read_labels(given)
    lines = [line.strip().rstrip(",").strip() for line in label_text(given).splitlines()]
    lines = [line for line in lines if line and not line.startswith("# ")]
    if (
        given.suffix.lower() in (".csv", ".tsv")
        and len(lines) > 1
        and all(re.search(r"[,;\t]", x) for x in lines)
    ):
        return read_labels(given)
    if len(lines) == 1:
        lines = [label.strip() for label in re.split(r"[,;\t]", lines[0]) if label.strip()]
    if not lines:
        raise ModelError(f"cannot use --labels {given}: it holds no label")
    quoted = all(re.fullmatch(r'"[^"]+"|\'[^\']+\'', line) for line in lines)
    return [line[1:-1] for line in lines] if quoted else lines
