"""The limits on a YAML file. Without them, a few lines of nested aliases would fill the memory."""

import yaml

DEEPEST = 32
# What all aliases together may stand for. A value counts as one more than its characters.
MOST_REPEATED = 1_000_000


class YamlLimitError(yaml.YAMLError):
    """A file is beyond a limit. The message quotes nothing of it."""


def check_yaml(text: str) -> None:
    """Raises `yaml.YAMLError` if a document is not valid, is nested too deeply, or repeats too much by aliases."""
    sizes: dict[str | None, int] = {}  # Of the finished values, by their anchors.
    unfinished: list[tuple[str | None, int]] = []  # Each collection's anchor, and the size before it began.
    size = repeated = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        if isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + len(event.value)
            size += sizes[event.anchor]
        elif isinstance(event, yaml.CollectionStartEvent):
            unfinished.append((event.anchor, size))
            size += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = unfinished.pop()
            sizes[anchor] = size - before
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, _ in unfinished):
                raise YamlLimitError("an alias stands for a value that holds that alias")
            size += sizes.get(event.anchor, 0)
            repeated += sizes.get(event.anchor, 0)
        if len(unfinished) > DEEPEST:
            raise YamlLimitError(f"its values are nested more than {DEEPEST} deep")
        if repeated > MOST_REPEATED:
            raise YamlLimitError(f"its aliases stand for more than {MOST_REPEATED:,} characters")
