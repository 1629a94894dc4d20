"""Embeddings and zero-shot classes, against each library's own."""

import numpy as np
import pytest
import timm
import torch
import torchvision
import transformers as hf

from gcc_ray.errors import ModelError
from gcc_ray.models.card import TEXT
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.source import ModelSource
from gcc_ray.outputs import Answer, Vectors
from gcc_ray.outputs.both import BOTH
from gcc_ray.outputs.offer import find
from gcc_ray.outputs.vectors import FEATURES
from tests import towers

LABELS = ["cat", "red dog", "café , sea"]


def seen(replica, photo):
    pixels = replica.card.preprocessing.pixels(photo)
    return pixels, torch.from_numpy(replica.card.preprocessing.normalised(pixels).copy())[None]


def zero_shot(model, folder, photo, labels, **options):
    (folder / "labels.txt").write_text("\n".join(labels))
    replica = ModelSource(str(model), labels=folder / "labels.txt", **options).load()
    head, [vector] = replica.card.zero_shot, replica([seen(replica, photo)[0]])
    return replica, dict(
        zip(replica.card.labels, head.scores(Answer(vector), head.texts).output, strict=True)
    )


@pytest.mark.parametrize("kind", ["Siglip", "CLIP", "ChineseCLIP"])
def test_zero_shot_scores_are_the_pipelines(tmp_path, photo, kind):
    replica, ours = zero_shot(
        towers.save(tmp_path, kind), tmp_path, photo, LABELS, template="a drawing of {}"
    )
    theirs = towers.pipeline_scores(tmp_path, photo, LABELS, hypothesis_template="a drawing of {}")
    assert ours == pytest.approx(theirs, abs=2e-3) and replica.card.any_size
    assert kind == "ChineseCLIP" or np.ptp(list(theirs.values())) > 0.01
    texts = [np.frombuffer(label.encode(), np.uint8) for label in LABELS]
    np.testing.assert_allclose(replica.tasks[TEXT](texts)[0], replica.tasks[TEXT](texts[:1])[0], atol=1e-5)


def test_the_real_siglip_scores_as_its_pipeline_does(tmp_path, photo):
    model, labels = "google/siglip-base-patch16-224", ["a cat", "a rocket", "a cup of coffee"]
    _, ours = zero_shot(model, tmp_path, photo, labels)
    theirs = towers.pipeline_scores(model, photo, labels)
    assert ours == pytest.approx(theirs, rel=0.05) and max(ours, key=ours.get) == "a cat"


def test_a_text_tower_without_its_tokenizer_is_refused(tmp_path):
    for file in towers.save(tmp_path, "CLIP").glob("tokenizer*"):
        file.unlink()
    with pytest.raises(ModelError, match="tokenizer"):
        ModelSource(str(tmp_path)).load()


@pytest.mark.parametrize(
    "make, pooled",
    [
        (lambda: hf.Dinov2Model(hf.Dinov2Config(**towers.SMALL)), lambda m, x: m(x).pooler_output),
        (lambda: hf.ViTModel(hf.ViTConfig(**towers.SMALL)), lambda m, x: m(x).pooler_output),
        (lambda: hf.ViTModel(hf.ViTConfig(**towers.SMALL), False), lambda m, x: m(x).last_hidden_state[:, 0]),
        (lambda: hf.ViTForImageClassification(hf.ViTConfig(**towers.SMALL)), lambda m, x: m.vit(x)[0][:, 0]),
        (
            lambda: hf.ResNetForImageClassification(hf.ResNetConfig(hidden_sizes=[8], depths=[1])),
            lambda m, x: m.resnet(x).pooler_output.flatten(1),
        ),
        (
            lambda: hf.CLIPVisionModelWithProjection(hf.CLIPVisionConfig(**towers.SMALL)),
            lambda m, x: m(x).image_embeds,
        ),
    ],
)
def test_a_transformers_models_vector_is_its_pooled_output(tmp_path, photo, make, pooled):
    (model := make().eval()).save_pretrained(tmp_path)
    hf.ViTImageProcessor().save_pretrained(tmp_path)
    replica = ModelSource(str(tmp_path)).load()
    pixels, tensor = seen(replica, photo)
    assert replica.card.vectors == ("Classification" not in type(model).__name__)
    [ours] = replica.tasks.get(FEATURES, replica)([pixels])
    np.testing.assert_allclose(ours, pooled(model, tensor)[0].detach(), atol=1e-4)


@pytest.mark.parametrize("classes, forced", [(0, False), (3, False), (3, True)])
@pytest.mark.parametrize("name", ["test_resnet", "test_vit"])
def test_a_timm_models_vector_is_that_without_its_classifier(tmp_path, photo, name, classes, forced):
    net = timm.create_model(name, num_classes=classes).eval()
    timm.models._hub.save_for_hf(net, tmp_path, safe_serialization=True)
    replica = ModelSource(str(tmp_path), vectors=forced).load()
    pixels, tensor = seen(replica, photo)
    net.reset_classifier(0)
    assert replica.card.vectors == (forced or not classes)
    np.testing.assert_allclose(
        replica.tasks.get(FEATURES, replica)([pixels])[0], net(tensor)[0].detach(), atol=1e-4
    )


@pytest.mark.parametrize("kind, first_patch", [("Siglip", 0), ("CLIP", 1)])
def test_a_fine_tuned_towers_vector_is_the_mean_that_its_head_reads(tmp_path, photo, kind, first_patch):
    vision = towers.SMALL | {"image_size": 224, "patch_size": 32}
    config = getattr(hf, f"{kind}Config")(vision_config=vision, text_config=towers.SMALL, num_labels=3)
    (model := getattr(hf, f"{kind}ForImageClassification")(config).eval()).save_pretrained(tmp_path)
    getattr(hf, f"{kind}ImageProcessor")().save_pretrained(tmp_path)
    replica, backbone = (ModelSource(str(tmp_path), vectors=vectors).load() for vectors in (False, True))
    pixels, tensor = seen(replica, photo)
    theirs = model.vision_model(tensor).last_hidden_state[0, first_patch:].mean(0).detach()
    for ours in (
        replica.tasks[FEATURES]([pixels])[0],
        replica.tasks[BOTH]([pixels])[0][3:],
        backbone([pixels])[0],
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: hf.PvtForImageClassification(hf.PvtConfig(depths=[1] * 4)),
        lambda: hf.TextNetForImageClassification(hf.TextNetConfig()),
        lambda: hf.PerceiverForImageClassificationLearned(
            hf.PerceiverConfig(
                num_latents=4, d_latents=16, d_model=512, num_self_attends_per_block=1, image_size=32
            )
        ),
    ],
)
def test_a_classifier_that_pools_in_its_head_gives_what_its_last_layer_reads(tmp_path, photo, make):
    (model := make().eval()).save_pretrained(tmp_path)
    hf.ViTImageProcessor(size=32 if model.config.model_type == "perceiver" else 224).save_pretrained(tmp_path)
    replica = ModelSource(str(tmp_path)).load()
    pixels, tensor = seen(replica, photo)
    head = [layer for layer in model.modules() if isinstance(layer, torch.nn.Linear)][-1]
    vector = torch.from_numpy(replica.tasks[FEATURES]([pixels])[0].copy())
    torch.testing.assert_close(head(vector), model(tensor).logits[0], rtol=1e-3, atol=1e-4)


TOWER = "vit_base_patch32_clip_quickgelu_224.openai"


@pytest.mark.parametrize(
    "name, options",
    [(TOWER, {"depth": 1}), ("convnext_base.clip_laion2b", {"depths": (1,) * 4, "dims": (8,) * 4})],
)
def test_timms_clip_towers_give_their_projected_vectors(tmp_path, photo, name, options):
    net = timm.create_model(name, **options).eval()
    timm.models._hub.save_for_hf(net, tmp_path, model_args=options, safe_serialization=True)
    for vectors in False, True:
        replica = ModelSource(str(tmp_path), vectors=vectors).load()
        pixels, tensor = seen(replica, photo)
        assert replica.card.offers == ["image vectors"]
        np.testing.assert_allclose(replica([pixels])[0], net(tensor)[0].detach(), atol=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_so_does_one_as_a_checkpoint_as_an_export_or_in_transformers(tmp_path):
    net = timm.create_model(TOWER, depth=1).eval()
    timm.models._hub.save_for_hf(net, tmp_path, model_args={"depth": 1}, safe_serialization=True)
    torch.jit.trace(net, torch.zeros(1, 3, 224, 224)).save(tmp_path / "traced.pt")
    config = hf.AutoConfig.from_pretrained(tmp_path, model_args={"depth": 1})
    hf.TimmWrapperForImageClassification(config).save_pretrained(tmp_path / "wrapped")
    for source in (
        ModelSource(
            TOWER, tmp_path / "model.safetensors", options=("depth=1",), overrides=Overrides(default=True)
        ),
        ModelSource(str(tmp_path / "traced.pt")),
        ModelSource(str(tmp_path / "wrapped")),
    ):
        card = source.load().card
        assert (card.vectors, find(Vectors, card.outputs).dimensions) == (True, 512)


@pytest.mark.parametrize("classes, labels", [(3, None), (512, tuple(map(str, range(512))))])
def test_a_clip_tower_that_was_fine_tuned_to_classify_still_does(tmp_path, classes, labels):
    net = timm.create_model(TOWER, depth=1, num_classes=classes)
    timm.models._hub.save_for_hf(net, tmp_path, model_args={"depth": 1}, safe_serialization=True)
    card = ModelSource(str(tmp_path), labels=labels).load().card
    assert (len(card.labels), find(Vectors, card.outputs).dimensions) == (classes, 768)


def test_a_torchvision_models_vector_is_its_heads_input(tmp_path, photo):
    net = torchvision.models.shufflenet_v2_x0_5(num_classes=4).eval()
    torch.save(net.state_dict(), tmp_path / "net.pt")
    replica = ModelSource(
        "torchvision:shufflenet_v2_x0_5", tmp_path / "net.pt", overrides=Overrides(default=True)
    ).load()
    pixels, tensor = seen(replica, photo)
    net.fc = torch.nn.Identity()
    np.testing.assert_allclose(
        replica.tasks[FEATURES]([pixels])[0], net(tensor)[0].detach(), rtol=1e-3, atol=1e-7
    )
    assert replica([pixels])[0].shape == (4,)


def test_a_bare_factory_gives_its_output_and_a_labelled_one_no_vectors(photo):
    from tests.colours import bare

    replica = ModelSource("tests.colours:bare").load()
    pixels, tensor = seen(replica, photo)
    np.testing.assert_allclose(replica.tasks[FEATURES]([pixels])[0], bare()(tensor)[0].detach(), atol=1e-4)
    assert ModelSource("tests.colours:model").load().card.offers == ["classes"]
