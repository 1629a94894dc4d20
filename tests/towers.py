"""Small random models of the real architectures that have a text tower."""

import torch
import transformers as hf
from tokenizers import Tokenizer, models, pre_tokenizers, processors

WORDS = [
    "[PAD]",
    "[UNK]",
    "[END]",
    "This",
    "is",
    "a",
    "photo",
    "of",
    "drawing",
    ".",
    "cat",
    "dog",
    "bird",
    "café",
    "red",
    ",",
    "sea",
]
SMALL = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}


def save(folder, kind="Siglip"):
    torch.manual_seed(0)
    text = SMALL | {"vocab_size": len(WORDS), "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
    vision = SMALL | {"image_size": 64, "patch_size": 8}
    model = getattr(hf, f"{kind}Model")(getattr(hf, f"{kind}Config")(text_config=text, vision_config=vision))
    with torch.no_grad():
        model.logit_scale.fill_(2)
        getattr(model, "logit_bias", torch.zeros(1)).fill_(-1)
    model.save_pretrained(folder)
    size = {"height": 64, "width": 64}
    options = {"size": size} if kind == "Siglip" else {"size": {"shortest_edge": 64}, "crop_size": size}
    (hf.SiglipImageProcessor if kind == "Siglip" else hf.CLIPImageProcessor)(**options).save_pretrained(
        folder
    )
    words = Tokenizer(models.WordLevel({word: at for at, word in enumerate(WORDS)}, "[UNK]"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    words.post_processor = processors.TemplateProcessing("$A [END]", special_tokens=[("[END]", 2)])
    hf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="[PAD]", unk_token="[UNK]").save_pretrained(
        folder
    )
    return folder


def pipeline_scores(model, image, labels, **options):
    found = hf.pipeline("zero-shot-image-classification", str(model))(
        image, candidate_labels=labels, **options
    )
    return {entry["label"]: entry["score"] for entry in found}
