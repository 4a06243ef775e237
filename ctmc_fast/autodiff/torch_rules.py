"""The exponential as a function of PyTorch.

Its operands are in double precision on the CPU. They have the same number of leading axes, so that `vmap` can put its
own in front.
"""

from typing import Any

import numpy as np
import torch

from ..base.errors import InputError
from ..base.parallel import worker_count
from ..models.exponentials import Exponentials, batch_shape, expm


def _numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def _by_blocks(matrices: torch.Tensor, directions: torch.Tensor, t: torch.Tensor, workers: int) -> torch.Tensor:
    """The derivative, from Van Loan's block exponential. That takes longer, but can itself be differentiated."""
    diagonal, directions = torch.broadcast_tensors(matrices, directions)
    top, bottom = torch.cat([diagonal, directions], -1), torch.cat([torch.zeros_like(diagonal), diagonal], -1)
    size = matrices.shape[-1]
    return _Exponential.apply(torch.cat([top, bottom], -2), t, workers)[..., :size, size:]


def _gradients(matrices: torch.Tensor, weights: torch.Tensor, t: torch.Tensor, workers: int) -> torch.Tensor:
    if torch.is_grad_enabled():  # A higher derivative may follow.
        return _by_blocks(matrices.mT, weights, t, workers)
    names = "matrices", "the gradient passed back"
    batch = Exponentials(_numpy(matrices), _numpy(t), directions=_numpy(weights), names=names)
    return torch.from_numpy(batch.derivatives(is_adjoint=True, workers=workers))


class _Exponential(torch.autograd.Function):
    @staticmethod
    def forward(matrices: torch.Tensor, t: torch.Tensor, workers: int) -> torch.Tensor:
        return torch.from_numpy(expm(_numpy(matrices), _numpy(t), workers=workers))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: torch.Tensor) -> None:
        matrices, t, ctx.workers = inputs
        ctx.save_for_backward(matrices, t, output if ctx.needs_input_grad[1] else None)
        ctx.save_for_forward(matrices, t, output)

    @staticmethod
    def backward(ctx: Any, *passed_back: torch.Tensor) -> Any:
        (matrices, t, value), (weights,) = ctx.saved_tensors, passed_back
        in_matrices = in_times = None
        if ctx.needs_input_grad[0]:
            in_matrices = _gradients(matrices, weights, t, ctx.workers).sum_to_size(matrices.shape)
        if ctx.needs_input_grad[1]:
            in_times = (weights * (matrices @ value)).sum((-2, -1)).sum_to_size(t.shape)
        return in_matrices, in_times, None

    @staticmethod
    def jvp(ctx: Any, *tangents: torch.Tensor) -> torch.Tensor:
        (matrices, t, value), (directions, delay, _) = ctx.saved_tensors, tangents
        return _by_blocks(matrices, directions, t, ctx.workers) + (matrices @ value) * delay[..., None, None]

    @staticmethod
    def vmap(info: Any, in_dims: Any, *operands: Any) -> tuple[torch.Tensor, int]:
        matrices, t = (
            operand[None] if axis is None else operand.movedim(axis, 0)
            for operand, axis in zip(operands[:2], in_dims[:2], strict=True)
        )
        return _Exponential.apply(matrices, t, operands[2]), 0


def exponential(matrices: Any, t: Any, workers: int | None) -> torch.Tensor:
    matrices, t = (one if isinstance(one, torch.Tensor) else torch.tensor(np.asarray(one)) for one in (matrices, t))
    if matrices.is_complex() or t.is_complex():
        raise InputError("matrices and t must be real, but they hold complex numbers.")
    dtype, device = matrices.dtype if matrices.is_floating_point() else torch.float64, matrices.device
    axes = len(batch_shape({"matrices": tuple(matrices.shape)}, tuple(t.shape)))
    matrices = matrices.to("cpu", torch.float64).reshape((1,) * (axes + 2 - matrices.ndim) + matrices.shape)
    t = t.to("cpu", torch.float64).reshape((1,) * (axes - t.ndim) + t.shape)
    return _Exponential.apply(matrices, t, worker_count(workers)).to(device, dtype)
