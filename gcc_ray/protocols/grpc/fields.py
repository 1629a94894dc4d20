"""Looks into a large message before protobuf parses it, where two bytes of an empty field can become a hundred."""

from collections.abc import Iterator

from gcc_ray.errors import RequestError, TooLargeError
from gcc_ray.protocols.http.routes.tensors import MOST_OUTPUTS

# The most bytes of a message, apart from its tensor's values.
MOST_DESCRIPTION = 2**16
# The numbers of a ModelInferRequest's fields.
INPUTS, OUTPUTS, RAW_CONTENTS = 5, 6, 7
# The number of an input's field `contents`.
CONTENTS = 5
# The numbers of the fields within that.
UINT_VALUES, FP32_VALUES, BYTES_VALUES = 4, 6, 8
# Protobuf's wire types whose size varies.
VARINT, WITH_LENGTH = 0, 2
# The other wire types, with their sizes in bytes.
FIXED_SIZES = {1: 8, 5: 4}


def check_size(message: bytes, has_a_tensor: bool) -> None:
    """Raises if a serialised message holds too much beside a tensor's values."""
    if len(message) <= MOST_DESCRIPTION:
        return
    if not has_a_tensor:
        raise _too_large()
    described = 0
    for size in _described(memoryview(message)):
        described += size
        if described > MOST_DESCRIPTION:
            raise _too_large()


def split_raw(request: bytes) -> tuple[bytes, list[memoryview]]:
    """Splits a ModelInferRequest that has passed `check_size` into its other fields and its raw_input_contents.

    Protobuf would copy those twice, and hold the interpreter's lock meanwhile.
    """
    view, others, raws, at = memoryview(request), [], [], 0
    for number, head, value in _fields(view):
        start, at = at, at + head + len(value)
        if number == RAW_CONTENTS:
            raws.append(value)
        else:
            others.append(view[start:at])
    return b"".join(others), raws


def check_outputs(count: int) -> None:
    if count > MOST_OUTPUTS:
        raise RequestError(f"a request may name at most {MOST_OUTPUTS} outputs")


def _described(request: memoryview) -> Iterator[int]:
    """Yields the sizes of those pieces of a ModelInferRequest that are not a tensor's values."""
    outputs = 0
    for number, head, value in _fields(request):
        yield head
        if number == OUTPUTS:
            outputs += 1
            check_outputs(outputs)
        if number == INPUTS:
            yield from _described_in_input(value)
        elif number != RAW_CONTENTS:
            yield len(value)


def _described_in_input(tensor: memoryview) -> Iterator[int]:
    for number, head, value in _fields(tensor):
        yield head
        if number != CONTENTS:
            yield len(value)
            continue
        for kind, head_of_values, values in _fields(value):
            yield head_of_values
            if kind not in (UINT_VALUES, FP32_VALUES, BYTES_VALUES):
                yield len(values)


def _fields(message: memoryview) -> Iterator[tuple[int, int, memoryview]]:
    """Yields each field's number, the size of its head, and its value. A plain number counts as all head."""
    at = 0
    while at < len(message):
        start, length = at, 0
        key, at = _varint(message, at)
        number, wire_type = divmod(key, 8)
        if wire_type == WITH_LENGTH:
            length, at = _varint(message, at)
        elif wire_type == VARINT:
            _, at = _varint(message, at)
        elif wire_type in FIXED_SIZES:
            at += FIXED_SIZES[wire_type]
        else:
            raise broken()
        if at + length > len(message):
            raise broken()
        yield number, at - start, message[at : at + length]
        at += length


def _varint(message: memoryview, at: int) -> tuple[int, int]:
    """Gives the number that begins at a position, and the position after it."""
    value = 0
    for place, byte in enumerate(message[at : at + 10]):
        value |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return value, at + place + 1
    raise broken()


def broken() -> RequestError:
    return RequestError("the message is not valid protobuf of this method's request")


def _too_large() -> TooLargeError:
    return TooLargeError(
        f"a message may hold at most {MOST_DESCRIPTION >> 10} KiB beside its tensor, which goes in "
        "raw_input_contents, bytes_contents, fp32_contents or uint_contents"
    )
