"""Modules that give a classifier's pooled features, as its library does. Each shares the classifier's weights."""

from typing import Any

import torch


class TimmFeatures(torch.nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: torch.Tensor) -> Any:
        return self.model.forward_head(self.model.forward_features(batch), pre_logits=True)


class InputOfHead(torch.nn.Module):
    """Gives the input of a classifier's last linear layer. SqueezeNet has none, so its head's input is averaged."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        linear = [layer for layer in model.modules() if isinstance(layer, torch.nn.Linear)]
        self.model, self.head = model, linear[-1] if linear else model.classifier

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        given: list[torch.Tensor] = []
        with self.head.register_forward_pre_hook(lambda _, arguments: given.append(arguments[0])):
            self.model(batch)
        return given[-1].mean((2, 3)) if given[-1].ndim == 4 else given[-1]
