"""Model folders, against transformers' own processors and pipeline."""

import numpy as np
import pytest
import timm
import torch
import transformers as hf
from PIL import Image

from gcc_ray.errors import ModelError
from gcc_ray.images.reading import open_image, read_pixels
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.source import ModelSource
from tests.images.test_reading import saved
from tests.images.test_resizing import blocks

NAMES = "Tomato, healthy", "Tomato, blight", "Pepper"


def resnet(names=NAMES, **options):
    sizes = {"embedding_size": 8, "hidden_sizes": [8], "depths": [1]}
    return hf.ResNetForImageClassification(
        hf.ResNetConfig(**sizes, id2label=dict(enumerate(names)), **options)
    )


def load(folder, model, processor=None, **options):
    model.save_pretrained(folder)
    (processor or hf.ViTImageProcessor()).save_pretrained(folder)
    return ModelSource(str(folder), **options).load()


def as_the_pipeline(replica, folder, photo):
    theirs = {
        s["label"]: s["score"] for s in hf.pipeline("image-classification", str(folder))(photo, top_k=9)
    }
    ours = replica([replica.card.preprocessing.pixels(photo)])[0]
    assert dict(zip(replica.card.labels, ours, strict=True)) == pytest.approx(theirs, abs=2e-3)


KINDS = "ViT ConvNext DeiT Beit MobileNetV2 MobileViT EfficientNet Levit PoolFormer Bit CLIP Siglip Perceiver"


@pytest.mark.parametrize(
    "kind, options",
    [
        *((kind, {}) for kind in KINDS.split()),
        ("ConvNext", {"size": {"shortest_edge": 224}}),
        ("EfficientNet", {"rescale_offset": True, "include_top": False}),
        ("EfficientNet", {"resample": 0, "size": {"height": 224, "width": 224}}),
        ("CLIP", {"resample": 0}),
        ("ViT", {"do_normalize": False, "do_rescale": False, "size": {"height": 64, "width": 48}}),
    ],
)
def test_the_pixels_are_the_processors_own(tmp_path, photo, kind, options):
    processor = getattr(hf, f"{kind}ImageProcessor")(**options)
    ours = load(tmp_path, resnet(), processor).card.preprocessing
    for image in photo, photo.rotate(90, expand=True).crop((0, 0, 211, 333)):
        theirs = ours.denormalised(processor(image, return_tensors="pt")["pixel_values"][0].numpy())
        difference = np.abs(theirs - ours.pixels(image))
        assert difference.max() < 3 and difference.mean() < 0.3


@pytest.mark.parametrize("size", [(300, 500), (500, 300), (230, 900)])
def test_the_service_reads_files_as_the_default_backend_does(tmp_path, size):
    ours = load(tmp_path, resnet(), processor := hf.SiglipImageProcessor()).card.preprocessing
    theirs = ours.denormalised(
        processor(image := blocks(*size), return_tensors="pt")["pixel_values"][0].numpy()
    )
    assert np.abs(read_pixels(open_image(saved(image, "PNG"), 256), ours) - theirs).max() < 1.1


@pytest.mark.parametrize("size", [(640, 480), (512, 512), (1024, 768)])
def test_the_nearest_pixel_is_the_one_that_the_default_backend_takes(tmp_path, size):
    processor = hf.EfficientNetImageProcessor(size={"height": 224, "width": 224}, resample=0)
    ours = load(tmp_path, resnet(), processor).card.preprocessing
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (*size[::-1], 3), np.uint8))
    theirs = ours.denormalised(processor(image, return_tensors="pt")["pixel_values"][0].numpy())
    assert np.abs(read_pixels(open_image(saved(image, "PNG"), 256), ours) - theirs).max() < 0.1


def test_a_processor_that_cannot_be_matched_names_the_settings(tmp_path):
    processor = hf.ViTImageProcessor(do_resize=False)
    with pytest.raises(ModelError, match="--image-size and --resize"):
        load(tmp_path, resnet(), processor)
    card = load(tmp_path, resnet(), processor, overrides=Overrides((64, 64), (64, 64))).card
    assert (card.preprocessing.size, card.preprocessing.std) == ((64, 64), (0.5,) * 3)


@pytest.mark.parametrize(
    "names, options, scoring",
    [
        (NAMES, {}, "softmax"),
        (NAMES, {"problem_type": "multi_label_classification"}, "sigmoid"),
        (["cracked"], {}, "sigmoid"),
    ],
)
def test_scores_and_whole_names_are_the_pipelines(tmp_path, photo, names, options, scoring):
    replica = load(tmp_path, resnet(names, **options))
    as_the_pipeline(replica, tmp_path, photo)
    assert replica.card.scoring == scoring and replica.card.any_size


@pytest.mark.parametrize(
    "config",
    [
        hf.SwinConfig(embed_dim=8, num_heads=[1] * 4, depths=[2, 2, 2, 2]),
        hf.ViTConfig(hidden_size=16, num_hidden_layers=1, num_attention_heads=2, intermediate_size=16),
        hf.LevitConfig(hidden_sizes=[16, 32, 48], depths=[1] * 3),
        hf.MobileViTConfig(image_size=224, hidden_sizes=[8] * 3, neck_hidden_sizes=[8] * 7),
        hf.PoolFormerConfig(hidden_sizes=[8] * 4, depths=[1] * 4),
    ],
    ids=lambda config: config.model_type,
)
def test_trying_small_sizes_leaves_the_model_as_it_was(tmp_path, photo, config):
    config.initializer_range = 0.1
    replica = load(
        tmp_path, getattr(hf, type(config).__name__.replace("Config", "ForImageClassification"))(config)
    )
    as_the_pipeline(replica, tmp_path, photo)


def test_a_folder_by_its_bare_name(tmp_path, monkeypatch):
    load(tmp_path / "mine", resnet())
    monkeypatch.chdir(tmp_path)
    assert ModelSource("mine").load().card.labels == NAMES


@pytest.mark.parametrize("crop_mode", ["center", "squash", "border"])
def test_timms_own_folder(tmp_path, photo, ask, crop_mode):
    net = timm.create_model(
        "test_resnet", num_classes=3, pretrained_cfg_overlay={"crop_mode": crop_mode}
    ).eval()
    timm.models._hub.save_for_hf(net, tmp_path, {"label_names": NAMES}, safe_serialization=True)
    replica = ModelSource(str(tmp_path)).load()
    tensor = timm.data.create_transform(**timm.data.resolve_model_data_config(net))(photo)[None]
    with torch.no_grad():
        np.testing.assert_allclose(ask(replica), net(tensor).softmax(1)[0], atol=1e-5)
    assert replica.card.labels == NAMES


def test_a_timm_model_wrapped_by_transformers(tmp_path, photo):
    settings = timm.get_pretrained_cfg("test_resnet").to_dict()
    config = {"architecture": "test_resnet", "num_classes": 3, "pretrained_cfg": settings}
    hf.TimmWrapperForImageClassification(hf.TimmWrapperConfig.from_dict(config)).save_pretrained(tmp_path)
    as_the_pipeline(ModelSource(str(tmp_path)).load(), tmp_path, photo)
