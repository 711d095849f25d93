"""Trains the segmentation network on random simulated skies, and writes it as ONNX.

pip install ".[train]"
python -m sunfield.simulation.training.train physics/sky/segmentation.onnx
"""

from collections.abc import Sequence
from pathlib import Path

import click
import cv2
import numpy as np
import torch

from ...physics.numerics.threads import use_one_thread
from ...physics.sky.segmentation import NETWORK_SIDE, network_input
from ...schemas.arrays import FloatArray
from .examples import Example, examples, is_typical
from .network import INPUTS, UNet, losses

BATCH, LEARNING_RATE = 12, 4e-3
TYPICAL = 2.5
"""How many times as often an example with usual colours is drawn as any other."""


def _sun_truth(example: Example) -> FloatArray:
    """The transmittance within 3° of the sun, and 0 from 8° on, each with its weight."""
    found = np.zeros((2, NETWORK_SIDE // 2, NETWORK_SIDE // 2), np.float32)
    found[1] = 10 / found[1].size
    if example.shot.sun:
        at = [part // 2 for part in example.shot.sun]
        cv2.circle(found[1], at, 4, 0, -1)
        cv2.circle(found[1], at, 1, 0.2, -1)
        cv2.circle(found[0], at, 1, example.transmittance, -1)
    return found


def _varied(rng: np.random.Generator, example: Example) -> list[FloatArray]:
    """The input, the rule's features and the two truths, turned at random and recoloured."""
    shot, codes = example.shot, np.arange(256)[:, None] / 255
    power = np.exp(rng.normal(0, 0.1) + rng.normal(0, 0.035, 3))
    picture = cv2.LUT(shot.picture, (255 * codes**power + 0.5).astype(np.uint8)[None])
    up = example.up / np.float32(255)
    given = network_input(picture, example.lost.astype(np.float32), shot.open, up)
    row, column = rng.integers(2, size=2)  # The loss takes one pixel of every four.
    truth = np.stack([example.cloud, example.opacity, shot.is_sky * np.uint8(255)])
    some = given[:4, row::2, column::2], truth[:, row::2, column::2] / np.float32(255)
    turns, flip = int(rng.integers(4)), rng.choice([-1, 1])
    return [
        np.rot90(part, turns, (1, 2))[:, ::flip] for part in (given, *some, _sun_truth(example))
    ]


def _as_matrix(kernel: torch.Tensor) -> torch.Tensor:
    return kernel.permute(0, 2, 3, 1).view(len(kernel), -1)


def train(network: UNet, pool: Sequence[Example], steps: int, seed: int) -> None:
    rng, recent = np.random.default_rng(seed), torch.zeros(3)
    network.to(memory_format=torch.channels_last).train()
    odds = np.where([*map(is_typical, pool)], TYPICAL, 1)
    chances = odds / odds.sum()
    kernels = [p for p in network.parameters() if p.ndim == 4 and p.shape[-1] > 1]
    others = [p for p in network.parameters() if p.ndim != 4 or p.shape[-1] == 1]
    matrices = [_as_matrix(kernel.detach()) for kernel in kernels]  # Muon takes nothing else.
    optimisers = (
        torch.optim.Muon(matrices, weight_decay=0.05, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, weight_decay=0.01, fused=True),
    )
    for step in range(1, steps + 1):
        batch = [_varied(rng, pool[k]) for k in rng.choice(len(pool), BATCH, p=chances)]
        given, *wanted = (torch.from_numpy(np.stack(part)) for part in zip(*batch, strict=True))
        found = network(given.contiguous(memory_format=torch.channels_last))
        parts = losses(found.contiguous(), *wanted)
        network.zero_grad()
        parts.sum().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        for kernel, matrix in zip(kernels, matrices, strict=True):
            matrix.grad = _as_matrix(kernel.grad)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * min(step / 50, 1 - step / (steps + 1))
            optimiser.step()
        recent += parts.detach()
        if step % 200 == 0:
            click.echo(f"step {step}: cloud, opacity, sun {(recent / 200).numpy().round(4)}")
            recent.zero_()


def export(network: UNet, path: Path) -> None:
    blank = torch.zeros(1, INPUTS, NETWORK_SIDE, NETWORK_SIDE)
    network.to(memory_format=torch.contiguous_format).eval()
    torch.onnx.export(network, (blank,), path, opset_version=13, dynamo=False)


@click.command(help=__doc__)
@click.argument("out", type=Path)
@click.option("--skies", default=7000, show_default=True, help="Each takes 1 MB of memory.")
@click.option("--steps", default=6000, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(out: Path, skies: int, steps: int, seed: int) -> None:
    use_one_thread()
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    pool = [one for k in range(skies) for one in examples(seed * skies + k)]
    train(network := UNet(), pool, steps, seed)
    export(network, out)


if __name__ == "__main__":
    main()
