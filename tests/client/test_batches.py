"""`BatchMapper`, on batches as Ray Data makes them in each of its formats."""

from io import BytesIO

import numpy as np
import pyarrow as pa
import pytest
from PIL import Image
from ray.data.block import BlockAccessor

from gcc_ray import BatchMapper
from gcc_ray.errors import ConfigError
from tests.colours import picture

FORMATS = pytest.mark.parametrize("form", ["numpy", "pandas", "pyarrow"])


def batch(form, block):
    return BlockAccessor.for_block(block).to_batch_format(form)


@FORMATS
@pytest.mark.parametrize("sizes", [[(48, 40), (48, 40)], [(48, 40), (64, 50)]], ids=["even", "ragged"])
def test_tensors_are_read_as_images_and_kept_as_other_columns(server, form, sizes):
    pixels = [np.asarray(Image.open(BytesIO(picture(5 + at, size)))) for at, size in enumerate(sizes)]
    block = BlockAccessor.batch_to_block({"image": pixels, "box": np.arange(8).reshape(2, 2, 2)})
    rows = BatchMapper(server.url, server.token, column="image")(batch(form, block))
    assert rows["label"].to_pylist() == ["colour 5", "colour 6"]
    assert BlockAccessor.for_block(rows).to_numpy("box").tolist() == [[[0, 1], [2, 3]], [[4, 5], [6, 7]]]


@FORMATS
def test_a_batch_of_nones_has_the_schema_of_the_others(server, form):
    block = pa.table({"bytes": [None, picture(1), None], "note": [None, "a", None]})
    mapper = BatchMapper(server.url, server.token)
    first, second, third = (mapper(batch(form, block.slice(at, 1))) for at in range(3))
    assert first.schema == second.schema == third.schema
    rows = pa.concat_tables([first, second, third]).to_pydict()
    assert rows["note"] == [None, "a", None] and rows["label"] == [None, "colour 1", None]


def test_a_column_of_lists_keeps_its_type_or_the_error_says_how_to_keep_it(server):
    block = pa.table({"bytes": [picture(1)] * 3, "tags": [None, [1, 2], None]})

    def types(form, rows):
        mapper = BatchMapper(server.url, server.token)
        return {mapper(batch(form, block.slice(at, 1)))["tags"].type for at in rows}

    assert types("numpy", [1, 2]) == types("pyarrow", [0, 1, 2]) == {pa.list_(pa.int64())}
    with pytest.raises(ConfigError, match="batch_format='pyarrow'"):
        types("numpy", [0, 1])
