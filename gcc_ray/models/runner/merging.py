"""Token merging: a vision transformer runs on fewer tokens after each block, with the same weights.

It follows Bolya et al., "Token Merging: Your ViT But Faster" (arXiv 2210.09461), but merges between the blocks, where
hooks can reach. The hooks are in place only during a merged call.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

# The transformers that are known, by their library and class, each with the tokens that come before its patches.
TOWERS: dict[tuple[str, str], Callable[[Any], int]] = {
    ("timm", "VisionTransformer"): lambda tower: tower.num_prefix_tokens,
    ("transformers", "ViTModel"): lambda _: 1,
    ("transformers", "DeiTModel"): lambda _: 2,
    ("transformers", "CLIPVisionModel"): lambda _: 1,
    ("transformers", "SiglipVisionModel"): lambda _: 0,
    ("transformers", "Dinov2Model"): lambda _: 1,
    ("transformers", "Dinov2WithRegistersModel"): lambda tower: 1 + tower.config.num_register_tokens,
}
# What those libraries call the layer that gives a block's attention keys.
KEYS = "k_proj", "k_norm"
# What they call a block's argument that is added to its attention.
MASKS = "attention_mask", "attn_mask"
# The tokens that all blocks together are to merge, as shares of the patches.
STRENGTHS = 0.45, 0.67, 0.9, 1.12
# No block merges more than this share of its own. With the paper's half, the last ones leave too few to tell by.
MOST_MERGED = 0.25
# All of torch's ways to attend but cuDNN's, which plans anew for each block's number of tokens in each size of batch.
ATTENTION = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]


@dataclass(frozen=True)
class TransformerLayout:
    """The parts of a transformer that merging needs.

    - `blocks`: its blocks, in order.
    - `keys`: for each block, the layer that gives its attention keys.
    - `mask`: the name of a block's argument that is added to its attention.
    - `heads`: the number of attention heads.
    - `protected`: the number of tokens before the patches, which are never merged.
    """

    blocks: Sequence[torch.nn.Module]
    keys: Sequence[torch.nn.Module]
    mask: str
    heads: int
    protected: int

    def strengths(self, run: Callable[[], object]) -> list[int]:
        """The choices for how many tokens each block merges, for the image that the model gets in `run`."""
        counts: list[int] = []
        with self.blocks[0].register_forward_hook(lambda *given: counts.append(given[-1].shape[1])):
            run()
        [patches] = [count - self.protected for count in counts]
        return sorted({round(share * patches / (len(self.blocks) - 1)) for share in STRENGTHS} - {0})


def layout_of(model: torch.nn.Module) -> TransformerLayout | None:
    """The layout of the one known transformer in a model. Raises if that is not built as expected."""
    parts = list(model.modules())
    towers = [(part, TOWERS[kind]) for part in parts for kind in _kinds(part) if kind in TOWERS]
    # Compiled code would be compiled anew for the hooks.
    compiled = any(hasattr(part, "_orig_mod") or getattr(part, "_compiled_call_impl", None) for part in parts)
    if len(towers) != 1 or compiled:
        return None
    [(tower, protected)] = towers
    lists = (part for part in tower.modules() if isinstance(part, torch.nn.ModuleList))
    blocks: list[Any] = list(getattr(tower, "blocks", None) or next(lists))
    keys = [next(layer for name, layer in block.named_modules() if name.endswith(KEYS)) for block in blocks]
    [mask] = set(MASKS) & signature(blocks[0].forward).parameters.keys()
    config: Any = getattr(tower, "config", None)
    heads = config.num_attention_heads if config else blocks[0].attn.num_heads
    return TransformerLayout(blocks, keys, mask, heads, protected(tower))


def _kinds(module: torch.nn.Module) -> list[tuple[str, str]]:
    return [(kind.__module__.partition(".")[0], kind.__name__) for kind in type(module).__mro__]


class Merged(torch.nn.Module):
    """A model whose transformer merges so many tokens after each block."""

    def __init__(self, model: torch.nn.Module, layout: TransformerLayout, tokens: int) -> None:
        super().__init__()
        self.model, self._layout, self._tokens = model, layout, tokens

    def forward(self, batch: Tensor) -> Any:
        layout, state = self._layout, _Pass(self._layout, self._tokens)
        with sdpa_kernel(ATTENTION), ExitStack() as hooks:
            for block, keys in zip(layout.blocks, layout.keys, strict=True):
                after = state.spread if block is layout.blocks[-1] else state.merge
                hooks.enter_context(block.register_forward_pre_hook(state.weigh, with_kwargs=True))
                hooks.enter_context(keys.register_forward_hook(state.note_keys))
                hooks.enter_context(block.register_forward_hook(partial(_on_output, after)))
            return self.model(batch)


def _on_output(change: Callable[[Tensor], Tensor], _layer: object, _inputs: object, output: Tensor) -> Tensor:
    return change(output)


class _Pass:
    """One batch's way through the blocks. Each token has a size, which is the patches that it stands for."""

    def __init__(self, layout: TransformerLayout, tokens: int) -> None:
        self._layout, self._tokens = layout, tokens
        self._sizes = self._places = self._keys = torch.empty(0)

    def weigh(self, _: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Has a block attend to each token as much as to all the patches in it."""
        tokens, *rest = args
        if any(mask is not None for mask in (*rest[:1], kwargs.get(self._layout.mask))):
            raise ValueError("the transformer has a mask of its own")
        if not self._sizes.numel():
            self._sizes = torch.ones(tokens.shape[:2], device=tokens.device)
            self._places = torch.arange(tokens.shape[1], device=tokens.device).expand(len(tokens), -1)
        bias = self._sizes.log().to(tokens.dtype)[:, None, None]
        return ((tokens, bias, *rest[1:]), kwargs) if rest else (args, kwargs | {self._layout.mask: bias})

    def note_keys(self, _layer: object, _inputs: object, keys: Tensor) -> None:
        """Keeps a block's attention keys, averaged over the heads. Timm has split them by head already."""
        self._keys = keys.mean(1) if keys.ndim == 4 else keys.unflatten(2, (self._layout.heads, -1)).mean(2)

    def merge(self, tokens: Tensor) -> Tensor:
        """Averages each merged token into its match, by their sizes."""
        images, count, width = tokens.shape
        merged = min(self._tokens, int(MOST_MERGED * (count - self._layout.protected)))
        targets = destinations(self._keys, merged, self._layout.protected)
        sizes = self._sizes.new_zeros(images, count - merged).scatter_add_(1, targets, self._sizes)
        weighted = tokens * (self._sizes / sizes.gather(1, targets)).to(tokens.dtype)[..., None]
        rows = targets + (count - merged) * torch.arange(images, device=tokens.device)[:, None]
        self._sizes, self._places = sizes, targets.gather(1, self._places)
        fewer = tokens.new_zeros(sizes.numel(), width).index_add_(0, rows.flatten(), weighted.flatten(0, 1))
        return fewer.view(images, -1, width)

    def spread(self, tokens: Tensor) -> Tensor:
        """Gives each patch its token again, so that any pooling after the blocks weighs the tokens by size."""
        return tokens[torch.arange(len(tokens), device=tokens.device)[:, None], self._places]


def destinations(keys: Tensor, merged: int, protected: int) -> Tensor:
    """Each token's new position, (images, tokens), after that many tokens of each image have been merged.

    After the protected ones, the tokens are split into odd and even. The odd ones whose keys are nearest to an even
    one's go to that one's position. The others keep their order.
    """
    kept = torch.ones(keys.shape[:2], dtype=torch.long, device=keys.device)
    if not merged:
        return kept.cumsum(1) - 1
    units = torch.nn.functional.normalize(keys[:, protected:].float(), dim=2)
    cosines, nearest = (units[:, 1::2] @ units[:, ::2].transpose(1, 2)).max(2)
    chosen = cosines.topk(merged, dim=1).indices
    sources, matches = protected + 1 + 2 * chosen, protected + 2 * nearest.gather(1, chosen)
    positions = kept.scatter_(1, sources, 0).cumsum(1) - 1
    return positions.scatter(1, sources, positions.gather(1, matches))
