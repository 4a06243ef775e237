"""The matrix exponential for JAX and PyTorch, with rules for its derivatives.

Each function imports its framework when it is first called. Install the extra `jax` or `torch` for that.
"""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from ..base.hints import ArrayLike

if TYPE_CHECKING:
    import jax
    import torch

__all__ = ["jax_expm", "torch_expm"]


def _rules_for(framework: str) -> ModuleType:
    try:
        importlib.import_module(framework)
    except ImportError as error:
        raise ImportError(f"{framework}_expm needs {framework}: pip install 'ctmc-fast[{framework}]'") from error
    return importlib.import_module(f".{framework}_rules", __name__)


def jax_expm(
    matrices: jax.Array | ArrayLike, t: jax.Array | ArrayLike = 1.0, *, workers: int | None = None
) -> jax.Array:
    """Compute `ctmc_fast.expm` in JAX, with derivatives of any order in the matrices and the times.

    It works under `jit`, `vmap`, `grad` and `jvp`. The work is done on the CPU in double precision, and the result has
    the precision of the arguments. So turn on `jax_enable_x64` to keep all its digits.

    Parameters
    ----------
    matrices
        Any real square matrix, or a stack of them along any leading axes.
    t
        A time, or an array of times that broadcasts with those leading axes.
    workers
        The number of threads. By default, one for each core.

    Returns
    -------
    jax.Array
        The exponentials, with the leading axes first.

    Raises
    ------
    InputError
        If the shapes do not fit. An entry that is not finite, or an overflow, is found only as the work runs. JAX then
        raises an error of its own, which quotes ours.

    Examples
    --------
    >>> import jax
    >>> from ctmc_fast.autodiff import jax_expm
    >>> def five_year_pd(rate):
    ...     return jax_expm(rate * jax.numpy.array([[-1.0, 1.0], [0.0, 0.0]]), 5.0)[0, 1]
    >>> print(f"{jax.grad(five_year_pd)(0.1):.4f}")
    3.0327
    """
    return _rules_for("jax").exponential(matrices, t, workers)


def torch_expm(
    matrices: torch.Tensor | ArrayLike, t: torch.Tensor | ArrayLike = 1.0, *, workers: int | None = None
) -> torch.Tensor:
    """Compute `ctmc_fast.expm` in PyTorch, with derivatives of any order in the matrices and the times.

    It also works under the transforms of `torch.func`. The work is done on the CPU in double precision, and the result
    has the dtype and the device of the matrices.

    Parameters
    ----------
    matrices
        Any real square matrix, or a stack of them along any leading axes.
    t
        A time, or an array of times that broadcasts with those leading axes.
    workers
        The number of threads. By default, one for each core.

    Returns
    -------
    torch.Tensor
        The exponentials, with the leading axes first.

    Raises
    ------
    InputError
        If an entry is not finite, a result overflows, or the shapes do not fit.

    Examples
    --------
    >>> import torch
    >>> from ctmc_fast.autodiff import torch_expm
    >>> rate = torch.tensor(0.1, requires_grad=True)
    >>> torch_expm(rate * torch.tensor([[-1.0, 1.0], [0.0, 0.0]]), 5.0)[0, 1].backward()
    >>> print(f"{rate.grad:.4f}")
    3.0327
    """
    return _rules_for("torch").exponential(matrices, t, workers)
