"""The segmentation network in PyTorch, and its loss. physics/sky/segmentation.py runs it."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

INPUTS = 8
WIDTHS = 16, 24, 32, 48, 64
"""Channels at a half of the input's side, at a quarter, and so on."""
SUN_WEIGHT = 0.2


def _convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    layer = nn.Conv2d(inputs, outputs, 2 + stride, stride, 1, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class UNet(nn.Module):
    """Gives 11 images at half the side: two linear rules of five weights, and the sun's logit."""

    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Sequential(_convolution(a, b, 2), _convolution(b, b))
            for a, b in itertools.pairwise((INPUTS, *WIDTHS))
        )
        last = WIDTHS[-1]
        self.whole = nn.Sequential(
            nn.AdaptiveAvgPool2d(1), nn.Conv2d(last, last, 1), nn.ReLU(), nn.Conv2d(last, last, 1)
        )
        self.narrow = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in itertools.pairwise(WIDTHS))
        self.up = nn.ModuleList(_convolution(width, width) for width in WIDTHS[:-1])
        self.head = nn.Conv2d(WIDTHS[0], 11, 1)

    def forward(self, image: Tensor) -> Tensor:
        levels = []
        for down in self.down:
            levels.append(image := down(image))
        image = image + self.whole(image).expand_as(image)
        for k in reversed(range(len(self.up))):
            image = functional.interpolate(self.narrow[k](image), scale_factor=2.0)
            image = self.up[k](levels[k] + image)
        return self.head(image)


def losses(found: Tensor, features: Tensor, truth: Tensor, sun: Tensor) -> Tensor:
    """Cross-entropies of cloud, opacity and the sun, for what the network has `found`.

    `truth` holds cloud, opacity and their weight, for the pixels that have these `features`.
    `sun` holds its target and its weight.
    """
    entropy, weight = functional.binary_cross_entropy_with_logits, truth[:, 2]
    parts = [
        entropy(rule[:, 0] + (rule[:, 1:] * features).sum(1), truth[:, k], weight) / weight.mean()
        for k, rule in enumerate(found[:, :10].split(5, dim=1))
    ]
    of_sun = entropy(found[:, 10], sun[:, 0], sun[:, 1], reduction="sum") / len(found)
    return torch.stack([*parts, SUN_WEIGHT * of_sun])
