"""Loads Hugging Face image models: classifiers, backbones, detectors, and those with a text tower."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import torch

from gcc_ray.codes.scoring import Scoring
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.classifier import Classifier
from gcc_ray.models.labels.names import numbered_labels, readable
from gcc_ray.models.loaders.adapters import Adapter
from gcc_ray.models.loaders.detectors import transformers_detector
from gcc_ray.models.loaders.features import InputOfHead, TimmFeatures
from gcc_ray.models.loaders.guesses import EVERY_PART
from gcc_ray.models.loaders.hub import cached_revision, reach
from gcc_ray.models.loaders.image_processors import architectures_preprocessing, processor_preprocessing
from gcc_ray.models.loaders.sidecars import ACTIVATIONS
from gcc_ray.models.model import Model, not_ready_made
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.spec import ModelSpec
from gcc_ray.models.text_tower import TextTower
from gcc_ray.models.weights.restoring import Restorer
from gcc_ray.outputs import ZeroShot

# The tokens to which the pipeline pads a text for SigLIP.
SIGLIP_TOKENS = 64
# The base models of these give no vector that `_Pooled` can find.
POOLED_BY_THE_HEAD = "perceiver", "pvt", "textnet"
UNMASKED = "the model would hide random patches even in eval(), so its mask_ratio is set to 0, and its answers repeat"
# For each of transformers' tasks, what makes a `Model` of a network and its image processor.
READY_MADE: dict[str, Callable[[Any, Any, ModelSpec], Model]] = {"OBJECT_DETECTION": transformers_detector}
# Its tasks that are refused by their names.
OTHER_TASKS = (
    "SEMANTIC_SEGMENTATION",
    "UNIVERSAL_SEGMENTATION",
    "INSTANCE_SEGMENTATION",
    "IMAGE_SEGMENTATION",
    "MASK_GENERATION",
    "IMAGE_MATTING",
    "DEPTH_ESTIMATION",
    "NORMAL_ESTIMATION",
    "POSE_ESTIMATION",
    "KEYPOINT_DETECTION",
    "KEYPOINT_MATCHING",
    "ZERO_SHOT_OBJECT_DETECTION",
    "IMAGE_TO_IMAGE",
    "IMAGE_TEXT_TO_TEXT",
    "TEXT_RECOGNITION",
    "VISUAL_QUESTION_ANSWERING",
    "VIDEO_CLASSIFICATION",
    "AUDIO_CLASSIFICATION",
    "SEQUENCE_CLASSIFICATION",
    "CAUSAL_LM",
    "MASKED_LM",
)


class _AtAnySize(torch.nn.Module):
    """Wraps a vision transformer so that it takes other image sizes, by resizing its position embeddings."""

    def __init__(self, model: Any, method: str = "forward") -> None:
        super().__init__()
        side = getattr(getattr(model.config, "vision_config", model.config), "image_size", None)
        self.model, self._method, self._size = model, method, (side, side)
        option = "interpolate_pos_encoding"
        self._options = {option: True} if option in signature(getattr(model, method)).parameters else {}

    def forward(self, batch: torch.Tensor) -> Any:
        run = self.model if self._method == "forward" else getattr(self.model, self._method)
        return run(batch, **({} if batch.shape[2:] == self._size else self._options))


class _Pooled(_AtAnySize):
    """Gives a backbone's vector.

    Without a pooler, that is its class token if it has one, and otherwise its mean over the image.
    """

    def forward(self, batch: torch.Tensor) -> Any:
        if (pooled := _pooled(output := super().forward(batch))) is not None:
            return pooled
        states = output.last_hidden_state
        if states.ndim == 4:
            return states.mean((2, 3))
        return states[:, 0] if hasattr(self.model.embeddings, "cls_token") else states.mean(1)


def load_hugging_face(
    name: str, restorer: Restorer | None, overrides: Overrides, source: ModelSpec
) -> Classifier | Model:
    try:
        import transformers as hf
    except ImportError:
        raise ModelError("it needs transformers: install gcc-ray with its 'huggingface' extra") from None

    hf.logging.disable_progress_bar()
    local, revision = Path(name).is_dir(), source.revision
    notes: tuple[str, ...] = () if local else reach(name)
    adapter = Adapter.of(name, revision)
    with adapter.base() if adapter else nullcontext(name) as base:
        if adapter and source.path(base).is_dir():
            base = str(source.path(base))
        elif adapter:
            notes += reach(base)
        classifier = _load(base, adapter, restorer, overrides, None if adapter else revision, source)
    revision = None if local else revision or cached_revision(name)
    return replace(classifier, notes=classifier.notes + notes, revision=revision)


def _load(
    name: str,
    adapter: Adapter | None,
    restorer: Restorer | None,
    overrides: Overrides,
    revision: str | None,
    source: ModelSpec,
) -> Classifier | Model:
    import transformers as hf

    config = (
        adapter.config(name)
        if adapter
        else hf.AutoConfig.from_pretrained(name, revision=revision, trust_remote_code=False)
    )
    [architecture, *_] = config.architectures or [""]
    task = _task_of(architecture)
    if task in READY_MADE:
        model = _trained(getattr(hf, architecture), name, config, adapter, revision)
        notes = restorer.fill(model) if restorer else ()
        processor = hf.AutoImageProcessor.from_pretrained(
            adapter.processor(name) if adapter else name, revision=revision, trust_remote_code=False
        )
        return replace(READY_MADE[task](model, processor, source), notes=notes)
    make: Callable[[Any], Classifier] = _classifier
    loader = hf.AutoModelForImageClassification
    if (
        type(config) in hf.MODEL_FOR_ZERO_SHOT_IMAGE_CLASSIFICATION_MAPPING
        and "ForImageClass" not in architecture
    ):
        loader = hf.AutoModelForZeroShotImageClassification
        make = partial(_two_towers, name=name, revision=revision)
    elif task:
        raise not_ready_made(architecture, task.lower().replace("_", " "))
    elif architecture.endswith(("Model", "WithProjection")):
        loader, make = getattr(hf, architecture, hf.AutoModel), _backbone
    masks = bool(getattr(config, "mask_ratio", 0))
    if masks:
        config.mask_ratio = 0.0
    model = _trained(loader, name, config, adapter, revision)
    notes = restorer.fill(model) if restorer else ()
    classifier = make(model)
    if masks:
        notes += (UNMASKED,)
    grey = getattr(config, "num_channels", 3) == 1
    stated = processor_preprocessing(adapter.processor(name) if adapter else name, grey, overrides, revision)
    return replace(
        classifier,
        preprocessing=stated or architectures_preprocessing(config, grey, overrides),
        any_size=True,
        channels_last=True,
        notes=notes,
        guessed=() if stated else EVERY_PART,
    )


def _task_of(architecture: str) -> str | None:
    """The task that transformers lists an architecture under, if that is neither classes nor vectors."""
    from transformers.models.auto import modeling_auto

    for task in (*READY_MADE, *OTHER_TASKS):
        listed = getattr(modeling_auto, f"MODEL_FOR_{task}_MAPPING_NAMES", {}).values()
        if any(architecture in ((names,) if isinstance(names, str) else names) for names in listed):
            return task
    return None


def _trained(loader: Any, name: str, config: Any, adapter: Adapter | None, revision: str | None) -> Any:
    """Loads a model, and raises if its checkpoint lacks weights. transformers would fill those with random numbers."""
    model, report = loader.from_pretrained(
        name,
        config=config,
        revision=revision,
        trust_remote_code=False,
        output_loading_info=True,
        ignore_mismatched_sizes=bool(adapter),
    )
    lacking = {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
    missing = sorted(
        key
        for key in lacking
        if not (key.endswith("num_batches_tracked") or (adapter and adapter.supplies(key)))
    )
    if missing and all(key.startswith("pooler.") for key in missing):
        model.pooler = None
    elif missing:
        head = model.base_model is not model and not missing[0].startswith(model.base_model_prefix)
        raise ModelError(f"it has no trained {'classification head' if head else 'weights'} for {missing[0]}")
    return adapter.merged_into(model) if adapter else model


def _classifier(model: Any) -> Classifier:
    config = model.config
    features = _features(model)
    if not config.num_labels:
        return Classifier(features, vectors=True)
    names = config.id2label or dict(enumerate(numbered_labels(config.num_labels)))  # PVT's may have none.
    labels = readable([names[index] for index in range(config.num_labels)])
    if config.model_type == "timm_wrapper" and labels[0] == "LABEL_0":
        from gcc_ray.models.loaders.timm_models import is_projection

        if is_projection(config.architecture, config.pretrained_cfg.get("tag"), len(labels)):
            return Classifier(_AtAnySize(model), vectors=True)
    activation = ACTIVATIONS.get(config.problem_type, "auto")
    return Classifier(_AtAnySize(model), labels=labels, activation=activation, features=features)


def _features(model: Any) -> torch.nn.Module:
    """The module that gives a classifier's pooled features."""
    if model.config.model_type == "timm_wrapper":
        return TimmFeatures(model.timm_model)
    if model.base_model is not model and model.config.model_type not in POOLED_BY_THE_HEAD:
        return _Pooled(model.base_model)
    # SigLIP's and CLIP's classifiers average the patches themselves, and leave their tower's pooling untrained.
    return InputOfHead(_AtAnySize(model)) if model.config.num_labels else _AtAnySize(model)


def _backbone(model: Any) -> Classifier:
    if model.main_input_name != "pixel_values" or model.config.is_encoder_decoder:
        raise ModelError(f"a {type(model).__name__} neither classifies images nor gives a vector for one")
    return Classifier(_Pooled(model), vectors=True)


def _two_towers(model: Any, name: str, revision: str | None) -> Classifier:
    """Makes a classifier of a model with image and text towers.

    The padding and the activation are those of transformers' pipeline.
    """
    from transformers import AutoTokenizer

    try:
        tokenizer = AutoTokenizer.from_pretrained(name, revision=revision, trust_remote_code=False)
    except (OSError, ValueError, ImportError) as error:
        raise ModelError(f"its tokenizer cannot be loaded: {one_line(error)}") from None
    # transformers makes an empty tokenizer where the files are missing.
    if len(tokenizer) <= len(tokenizer.all_special_tokens):
        raise ModelError("it has no tokenizer; save that beside it")
    if not hasattr(model.config.vision_config, "image_size"):
        raise ModelError(
            "it takes patches of any shape of image, as SigLIP 2's NaFlex does, which is not supported; "
            "use a variant of a fixed resolution, such as siglip2-base-patch16-224"
        )
    siglip = "siglip" in model.config.model_type
    length = min(_most_tokens(model), SIGLIP_TOKENS) if siglip else _most_tokens(model)

    def tokens(texts: list[str]) -> Any:
        # On a GPU, each new length would be a new shape.
        padding = "max_length" if siglip or model.device.type == "cuda" else True
        return tokenizer(texts, return_tensors="pt", truncation=True, padding=padding, max_length=length).to(
            model.device
        )

    def excess(texts: list[str]) -> list[int]:
        return [max(len(ids) - length, 0) for ids in tokenizer(texts, verbose=False)["input_ids"]]

    def encode(texts: list[str]) -> Any:
        return _pooled(model.get_text_features(**tokens(texts)))

    scale = model.logit_scale.exp() if hasattr(model, "logit_scale") else 1 / model.temperature
    bias = model.logit_bias.item() if hasattr(model, "logit_bias") else 0
    zero_shot = ZeroShot(scale.item(), bias, Scoring.SIGMOID if siglip else Scoring.SOFTMAX)
    images = _Pooled(model, "get_image_features")
    with torch.inference_mode():
        side, texts = model.config.vision_config.image_size, ["a cat", "an empty street"]
        pixels = torch.linspace(-1, 1, 3 * side**2, dtype=model.dtype).reshape(1, 3, side, side)
        ours = zero_shot.scale * torch.cosine_similarity(images(pixels), encode(texts)).float() + bias
        if not torch.allclose(
            ours, model(pixel_values=pixels, **tokens(texts)).logits_per_image[0].float(), atol=0.2
        ):
            raise ModelError(f"a {type(model).__name__} scores an image and a text by more than their cosine")
    return Classifier(images, vectors=True, text=TextTower(encode, zero_shot, excess=excess))


def _most_tokens(model: Any) -> int:
    """The most tokens that a text may have. RoBERTa's positions, which AltCLIP has, begin after the padding token's."""
    tables = (
        layer for name, layer in model.text_model.named_modules() if name.endswith("position_embeddings")
    )
    skipped = max(
        (table.padding_idx + 1 for table in tables if getattr(table, "padding_idx", None) is not None),
        default=0,
    )
    return int(model.config.text_config.max_position_embeddings - skipped)


def _pooled(output: Any) -> Any:
    if isinstance(output, torch.Tensor):
        return output
    return output.get("image_embeds", output.get("pooler_output"))
