import base64
import json
from contextlib import suppress
from urllib.parse import unquote_to_bytes

import httpx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gcc_ray import Preprocessing
from gcc_ray.errors import ParameterError, RequestError, TooLargeError
from gcc_ray.protocols.http.base64_text import from_base64
from gcc_ray.protocols.http.json_parsing import parse_json
from gcc_ray.protocols.http.parameters import split_labels
from gcc_ray.protocols.http.routes.hugging_face import parse_task
from gcc_ray.protocols.http.routes.scales import pixels_of
from gcc_ray.protocols.http.routes.tensors import Inference, parse_inference, render_inference
from gcc_ray.protocols.http.uploads import parse_uploads, parts

names = (
    st.text(st.characters(categories=["L", "N", "So"], include_characters=" ;='"), min_size=1)
    .map(str.strip)
    .filter(bool)
)
values = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.sampled_from(["images", "name", "x"]), inner),
    max_leaves=12,
)


def multipart(files):
    request = httpx.Request("POST", "http://x", files=[("f", file) for file in files])
    return request.read(), request.headers["content-type"]


@given(st.lists(st.tuples(names, st.binary()), min_size=1, max_size=5))
def test_multipart_gives_back_what_httpx_put_in(files):
    assert [(upload.name, upload.content) for upload in parse_uploads(*multipart(files), 5)] == files


@pytest.mark.parametrize(
    "disposition, name",
    [
        (b'form-data; name="a"; filename="caf\xc3\xa9 \xc3\xa0.jpg"', "caf\u00e9 \u00e0.jpg"),
        (b'form-data; name="a"; filename="caf\xe9.jpg"', "caf\ufffd.jpg"),
        (b'form-data; filename="a;b \\"c\\".jpg"; name="a"', 'a;b "c".jpg'),
        (b"form-data; name=a; filename=cat.jpg; filename*=utf-8''cat.jpg", "cat.jpg"),
        (b'attachment; filename="cat.jpg"', "cat.jpg"),
        (b'form-data; name="a"; filename=""', "a"),
        (b"form-data", "image-0"),
    ],
)
def test_a_part_is_named_as_any_client_writes_it(disposition, name):
    body = b"--b\r\ncontent-disposition: " + disposition + b"\r\n\r\nany\r\n--b--"
    assert [upload.name for upload in parse_uploads(body, "", 1)] == [name]


def test_a_form_may_have_a_preamble_and_bare_parts_and_must_be_whole():
    body = (
        b"hello\r\n--b\r\n\r\none\r\n--\r\n--b\r\nX-Any: 1\r\n\r\n\r\ntwo\r\n--b\r\n\r\n\r\n--b--\r\ngoodbye"
    )
    assert [part.data for part in parts(body, "b")] == [b"one\r\n--", b"\r\ntwo", b""]
    for end in range(len(body) - len(b"\r\ngoodbye")):
        with pytest.raises(RequestError, match="multipart body is"):
            list(parts(body[:end], "b"))


@given(
    st.binary(),
    st.sampled_from([base64.b64encode, base64.urlsafe_b64encode, base64.encodebytes]),
    st.booleans(),
)
def test_base64_in_any_dress(data, encode, padded):
    text = encode(data).decode().replace("\n", "\r\n")
    text = text if padded else text.replace("=", "")
    assert from_base64(text) == from_base64(f"data:image/png;base64,{text}") == data


@given(st.lists(st.sampled_from(["%", "%0", "%fF", "%25", "%00", "9", "A", "g", "\u00e9"])).map("".join))
def test_a_data_urls_escapes_are_those_that_the_standard_library_reads(text):
    assert from_base64(f"data:,{text}") == unquote_to_bytes(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_with_a_byte_order_mark_and_crlf(encoding):
    [upload] = parse_uploads('\r\n{"images":\r\n["aGk"]}\r\n'.encode(encoding), "text/plain", 5)
    assert upload.content == b"hi"


@pytest.mark.parametrize(
    "body, cause",
    [
        (b"--b\r\nContent-Disposition: form-data" + b";" * 5000 + b"\r\n\r\n\r\n--b--", "header length"),
        (b"--b\r\n" + b"X-Any: 1\r\n" * 100 + b"\r\n\r\n--b--", "header count"),
        (b"--b\r\n\r\none\r\n--bb\r\n--b--", "after boundary"),
        (b"--b\nContent-Disposition: form-data\n\none\n--b--", "line break"),
        (b"--b\r\n\r\n\r\n" * 6 + b"--b\r\n", "at most 5 images"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_or_endless_form_is_refused_with_the_cause(body, cause):
    with pytest.raises(RequestError, match=cause):
        parse_uploads(body, "multipart/mixed; boundary=b", 5)


def test_a_form_needs_a_boundary():
    with pytest.raises(RequestError, match="names no boundary"):
        parse_uploads(b"text", "multipart/form-data", 5)


def test_no_field_of_the_json_is_passed_over_and_the_most_labels_fit():
    def parsed(**fields):
        return parse_uploads(json.dumps({"images": ["aGk"], **fields}).encode(), "", 1)

    labels = [f"label, {number}" for number in range(10_000)]
    assert (parsed(model="b").model, parsed().model, parsed(labels=labels).labels) == ("b", None, labels)
    for fields in {"topk": 1}, {"encoding_format": "base64"}, {"model": 1}:
        with pytest.raises(RequestError, match=next(iter(fields))):
            parsed(**fields)
    with pytest.raises(RequestError, match="'model' is no field"):
        parse_task(b'{"inputs": "aGk", "model": "b", "options": {}}', "", 5)


def test_json_that_would_swell_is_refused_unparsed():
    with pytest.raises(TooLargeError):
        parse_uploads(b'{"images": [], "x": [' + b"{}," * 10**6, "", 256)


@given(st.data(), st.text())
def test_damaged_bodies_raise_only_a_callers_error(data, content_type):
    form, form_type = multipart([("a.png", b"abc"), ("b.png", b"d")])
    body = bytearray(
        data.draw(st.just(form) | st.binary() | values.map(lambda v: json.dumps({"images": v}).encode()))
    )
    at = data.draw(st.integers(0, len(body)))
    body[at : at + data.draw(st.integers(0, 9))] = data.draw(st.binary(max_size=4))
    for kind in form_type, "application/json", content_type, f"multipart/x; boundary={content_type}":
        with suppress(RequestError):
            assert all(
                isinstance(u.content, bytes | RequestError) for u in parse_uploads(bytes(body), kind, 5)
            )


@given(
    st.sampled_from(["BYTES", "FP32", "UINT8"]),
    st.sampled_from([[1], [2], [1, 3, 1, 2]]),
    values,
    st.binary(),
)
def test_any_tensor_gives_its_rows_or_a_callers_error(datatype, shape, data, raw):
    tensor = {"name": "image", "datatype": datatype, "shape": shape, "data": data}
    head = json.dumps(
        {"inputs": [tensor | ({"parameters": {"binary_data_size": len(raw)}} if raw else {})]}
    ).encode()
    with suppress(RequestError):
        assert len(parse_inference(head + raw, str(len(head)), Preprocessing((1, 2)), 5)[1]) == shape[0]


@pytest.mark.parametrize("brightest", [30, 255])
def test_a_tensor_on_another_scale_is_refused_and_a_normalised_one_is_not(brightest):
    own = Preprocessing((40, 40))
    pixels = np.random.default_rng(0).integers(0, brightest, (1, 3, 40, 40))

    def parse(values):
        tensor = {"name": "image", "datatype": "FP32", "shape": values.shape, "data": values.ravel().tolist()}
        return parse_inference(json.dumps({"inputs": [tensor]}).encode(), None, own, 5)[1]

    for fine in pixels, pixels + 0.3:
        assert parse(own.normalised(fine))[0] == pytest.approx(fine[0], abs=1e-3)
    for scale, values in {"0 to 255": pixels, "0 to 1": pixels / 255, "-1 to 1": pixels / 127.5 - 1}.items():
        with pytest.raises(RequestError, match=f"scale from {scale};"):
            parse(values)


MOMENTS = {
    "imagenet": {},
    "-1 to 1": {"mean": (0.5,) * 3, "std": (0.5,) * 3},
    "0 to 1": {"mean": (0,) * 3, "std": (1,) * 3},
    "0 to 255": {"mean": (0,) * 3, "std": (1 / 255,) * 3},
}


@pytest.fixture(scope="module")
def resized(sample_photos):
    """Photos as torch resizes them, from 0 to 255 and not whole. The last is all but black."""
    photos = [torch.tensor(np.array(Image.open(path).convert("RGB"))) for path in sample_photos]
    batches = [photo.permute(2, 0, 1)[None].float() for photo in photos]
    small = [torch.nn.functional.interpolate(batch, (224, 224), mode="bicubic").numpy() for batch in batches]
    return [*small, small[0] / 40]


@pytest.mark.parametrize("name", MOMENTS)
def test_photos_that_were_resized_as_floats_are_taken_only_on_the_models_scale(resized, name):
    own = Preprocessing(**MOMENTS[name])
    for photo in resized:
        np.testing.assert_allclose(pixels_of(own.normalised(photo), own), photo, atol=0.01)
        if name != "0 to 1":
            with pytest.raises(RequestError, match="scale from 0 to 1;"):
                pixels_of(photo / 255, own)
        if name != "0 to 255":
            with pytest.raises(RequestError, match="must be normalised"):
                pixels_of(photo, own)


@pytest.mark.parametrize("name", ["imagenet", "-1 to 1", "0 to 255"])
def test_a_normalised_picture_that_lies_from_0_to_1_is_told_by_its_levels_or_its_batch(resized, name):
    own, rng = Preprocessing(**MOMENTS[name]), np.random.default_rng(0)
    faint = rng.integers(*((0, 2) if name == "0 to 255" else (130, 160)), (1, 3, 224, 224))
    assert 0 <= own.normalised(faint).min() < own.normalised(faint).max() <= 1
    for fine in faint, np.concatenate([faint * 0.999, resized[0]]):
        np.testing.assert_allclose(pixels_of(own.normalised(fine), own), fine, atol=0.01)
    zeros = np.zeros((1, 3, 224, 224), np.float32)
    assert pixels_of(zeros, own)[0, :, 0, 0] == pytest.approx(255 * np.array(own.mean))
    with pytest.raises(RequestError, match="scale from 0 to 1;"):
        pixels_of(zeros + 0.3, own)


def test_a_tensor_that_is_normalised_for_another_model_is_refused(resized):
    imagenet, siglip, plain = (Preprocessing(**MOMENTS[name]) for name in ("imagenet", "-1 to 1", "0 to 1"))
    astronaut = resized[5].clip(0, 255)
    for sent, served in (imagenet, siglip), (imagenet, plain), (siglip, plain), (siglip, imagenet):
        with pytest.raises(RequestError, match="must be normalised"):
            pixels_of(sent.normalised(astronaut), served)


@pytest.mark.parametrize("opening, closing", [("[", "]"), ('{"a":', "}")])
def test_json_may_be_nested_32_deep(opening, closing):
    def nested(depth):
        return f'{opening * depth}"[[{{"{closing * depth}'.encode()

    assert parse_json(nested(32), 10**6) == json.loads(nested(32))
    for depth in 33, 100_000:
        with pytest.raises(TooLargeError, match="at most 32 deep"):
            parse_json(nested(depth), 10**6)


def test_labels_are_counted_as_they_are_split():
    assert len(split_labels(["a," * 10_000])) == 10_000
    with pytest.raises(ParameterError, match="over 10000"):
        split_labels(["a," * 10_001])
    with pytest.raises(TooLargeError, match="more values"):
        split_labels(['["a"' + ",{}" * 300_000 + "]"])


def test_pixels_that_are_nested_otherwise_than_their_shape_says_are_refused():
    tensor = {"name": "image", "datatype": "UINT8", "shape": [1, 3, 2, 2], "data": [[[[1, 2, 3]] * 2] * 2]}
    with pytest.raises(RequestError, match=r"nested as \[1, 2, 2, 3\]"):
        parse_inference(json.dumps({"inputs": [tensor]}).encode(), None, Preprocessing((2, 2), 2), 9)


def test_a_recovered_tensor_is_marked_even_if_that_output_is_not_asked_for():
    tensor = {"name": "image", "datatype": "BYTES", "shape": [1], "data": [""]}
    inference = Inference.model_validate({"inputs": [tensor], "outputs": [{"name": "probabilities"}]})
    body, _ = render_inference(inference, "any", {"probabilities": np.ones((1, 2))}, "ab", False, False, "")
    assert json.loads(body)["parameters"] == {"exact": False}


def test_a_tasks_parameter_beside_its_inputs_is_refused():
    with pytest.raises(RequestError, match="candidate_labels belongs in `parameters`"):
        parse_task(b'{"inputs": "", "options": {}, "candidate_labels": ["cat"]}', "", 9)
