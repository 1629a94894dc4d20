"""A classifier's scores and features from one run of the network."""

from collections.abc import Callable

import torch

from gcc_ray.models.runner.output_choice import OutputChoice


class ScoresAndFeatures(torch.nn.Module):
    """Gives each image's scores, followed by its features.

    The features are nearly always the input of the last linear layer, which saves a second run. The first batch
    checks that. If they are not, every batch runs the module for the features too.
    """

    def __init__(
        self,
        module: torch.nn.Module,
        features: torch.nn.Module,
        choice: OutputChoice,
        activate: Callable[[torch.Tensor], torch.Tensor],
    ) -> None:
        super().__init__()
        self.module, self.features, self._choice, self._activate = module, features, choice, activate
        self._heads = [layer for layer in module.modules() if isinstance(layer, torch.nn.Linear)][-1:]
        self._checked = False

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        given: list[torch.Tensor] = []
        hooks = [
            head.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0])) for head in self._heads
        ]
        try:
            logits = self._choice(self.module(batch), len(batch)).float()
        finally:
            for hook in hooks:
                hook.remove()
        if self.features is self.module:
            features = logits
        elif given and self._checked:
            features = given[-1].float()
        else:
            features = self._choice(self.features(batch), len(batch)).float()
            self._checked = bool(given) and torch.equal(given[-1].float(), features)
            if not self._checked:
                self._heads = []
        return torch.cat([self._activate(logits), features], dim=1)
