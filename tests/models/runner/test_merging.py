"""Token merging, on small transformers with random weights."""

import numpy as np
import pytest
import timm
import torch
import transformers as hf
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray import Classifier, Preprocessing
from gcc_ray.models.inspection.probes import scenes
from gcc_ray.models.kinds.classifiers import classifier_runner
from gcc_ray.models.loaders.hugging_face import _AtAnySize, _Pooled
from gcc_ray.models.runner import merging
from gcc_ray.models.runner.interruption import Dropped
from gcc_ray.models.runner.merging import Merged, destinations, layout_of

SIDE, PATCHES = 48, 36
SMALL = {
    "hidden_size": 32,
    "num_hidden_layers": 4,
    "num_attention_heads": 4,
    "image_size": SIDE,
    "patch_size": 8,
}
IMAGES = list(scenes(4, 3, SIDE, SIDE))


def of_timm(name="vit_tiny_patch16_224", **options):
    sizes = {
        "img_size": SIDE,
        "patch_size": 8,
        "embed_dim": 32,
        "depth": 4,
        "num_heads": 4,
        "num_classes": 10,
    }
    return timm.create_model(name, **sizes, **options)


def of_transformers(model, config, wrapper=_Pooled, **options):
    return wrapper(model(config(**SMALL, intermediate_size=64, **options)))


def two_towers(model, config):
    text = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 4, "vocab_size": 50_000}
    return _Pooled(model(config(vision_config=SMALL, text_config=text)), "get_image_features")


# Each with the tokens that must not be merged.
MODELS = {
    "timm": (of_timm, 1),
    "timm, distilled": (lambda: of_timm("deit_tiny_distilled_patch16_224"), 2),
    "timm, mean, registers": (lambda: of_timm(global_pool="avg", reg_tokens=2, qk_norm=True), 3),
    "timm, attention pool": (lambda: of_timm(global_pool="map", class_token=False), 0),
    "ViT": (lambda: of_transformers(hf.ViTForImageClassification, hf.ViTConfig, _AtAnySize), 1),
    "ViT, eager": (lambda: of_transformers(hf.ViTModel, hf.ViTConfig, attn_implementation="eager"), 1),
    "DeiT": (lambda: of_transformers(hf.DeiTForImageClassificationWithTeacher, hf.DeiTConfig, _AtAnySize), 2),
    "CLIP": (lambda: two_towers(hf.CLIPModel, hf.CLIPConfig), 1),
    "SigLIP": (lambda: two_towers(hf.SiglipModel, hf.SiglipConfig), 0),
    "DINOv2": (lambda: of_transformers(hf.Dinov2ForImageClassification, hf.Dinov2Config, _AtAnySize), 1),
    "DINOv2, registers": (
        lambda: of_transformers(hf.Dinov2WithRegistersModel, hf.Dinov2WithRegistersConfig),
        5,
    ),
}


def runner_of(module, precision="float32"):
    return classifier_runner(
        Classifier(module, Preprocessing((SIDE, SIDE), SIDE), vectors=True), "cpu", precision
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_known_transformer_merges_and_its_exact_reads_stay_as_they_were(name):
    torch.manual_seed(0)
    make, protected = MODELS[name]
    runner = runner_of(make())
    exact, merged, layout = np.array(runner(IMAGES)), runner.merged(), layout_of(runner.module)
    assert [read.name for read in merged] == ["merged 5", "merged 8", "merged 11", "merged 13"]
    assert layout.protected == protected

    counts, lightest = [], next(iter(merged.values()))
    with layout.blocks[-1].register_forward_pre_hook(lambda _, given: counts.append(given[0].shape[1])):
        together = np.array(lightest(IMAGES))
    assert counts == [protected + PATCHES - 3 * 5] and not np.array_equal(together, exact)
    assert np.array_equal(lightest([IMAGES[0], *IMAGES[:0:-1]])[0], together[0])
    assert np.allclose(lightest(IMAGES[2:3])[0], together[2], atol=1e-4)
    assert np.array_equal(runner(IMAGES), exact)


@pytest.mark.parametrize(
    "options", [{"global_pool": "avg"}, {"global_pool": "map", "class_token": False}, {}]
)
def test_merging_equal_tokens_changes_nothing(options):
    """That holds only if a token counts for all of its patches, in the attention and in the pooling."""
    torch.manual_seed(0)
    model = of_timm(pos_embed="none", **options).eval()
    batch = torch.zeros(1, 3, SIDE, SIDE)
    batch[..., :8] = torch.randn(3, SIDE, 8)
    for parameter in model.parameters():
        parameter.data.normal_(0, 0.3)
    assert torch.allclose(Merged(model, layout_of(model), 4)(batch), model(batch), atol=1e-4)


@given(st.integers(2, 30), st.integers(0, 3), st.floats(0, 1), st.integers(0, 99))
def test_tokens_go_to_the_nearest_of_the_other_set_and_the_rest_keep_their_order(
    patches, protected, share, seed
):
    keys = torch.randn(1, protected + patches, 5, generator=torch.Generator().manual_seed(seed))
    merged, units = int(share * (patches // 2)), torch.nn.functional.normalize(keys[0], dim=1)
    evens = range(protected, len(units), 2)
    nearest = {
        i: max((float(units[i] @ units[j]), j) for j in evens) for i in range(protected + 1, len(units), 2)
    }
    gone = sorted(nearest, key=nearest.get, reverse=True)[:merged]
    kept = [i for i in range(len(units)) if i not in gone]
    expected = [kept.index(nearest[i][1] if i in gone else i) for i in range(len(units))]
    assert destinations(keys, merged, protected)[0].tolist() == expected


def test_a_call_that_is_dropped_leaves_no_hook_behind():
    runner = runner_of(of_timm(), "bfloat16")
    exact, [merged, *_] = np.array(runner(IMAGES)), runner.merged().values()

    def drop(*_):
        raise Dropped

    with runner.module.blocks[2].register_forward_pre_hook(drop), pytest.raises(Dropped):
        merged(IMAGES)
    assert np.array_equal(runner(IMAGES), exact) and np.isfinite(merged(IMAGES)).all()


@pytest.mark.filterwarnings("ignore")
def test_a_model_goes_without_if_it_is_unknown_closed_or_changed_by_merging_nothing(monkeypatch):
    assert runner_of(timm.create_model("test_resnet")).merged() == {}
    assert runner_of(torch.jit.trace(of_timm().eval(), torch.zeros(2, 3, SIDE, SIDE))).merged() == {}
    assert layout_of(torch.compile(of_timm())) is None
    monkeypatch.setattr(merging._Pass, "spread", lambda _, tokens: tokens.flip(1))
    runner = runner_of(of_timm())
    assert runner.merged() == {} and "tokens are not merged" in runner.card.notes[-1]
