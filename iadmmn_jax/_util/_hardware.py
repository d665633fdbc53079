"""What differs between a CPU and an accelerator: precision, sizes of work, and branches."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Sizes(NamedTuple):
    tile_rows: int  # the most in one tile of the tiled objective
    tile_columns: int
    tile_cells: int
    call_work: float  # multiplications in the products of one call of a fit: about a second
    list_part: int  # numbers in the rows of one part of a long list of entries
    factor_block: float  # the highest order of a matrix that the library's Cholesky gets whole


# A smaller tile slows the matrix products, and a larger tile or part leaves the cache.
# From order 32 OpenBLAS starts threads, which then spin on the cores that XLA needs for the large
# products, and double their time.
_CPU = Sizes(
    tile_rows=512,
    tile_columns=4096,
    tile_cells=2**21,
    call_work=2e10,
    list_part=2**18,
    factor_block=31,
)
# A tile is a dozen kernels, each of which must outlast its launch; at this size its arrays fill
# 1 GiB. The work is that of a few TFLOP/s. Blocks of a small matrix only add kernels.
# These follow from such reasons, and were not timed.
_ACCELERATOR = Sizes(
    tile_rows=2**16,
    tile_columns=2**16,
    tile_cells=2**26,
    call_work=2e12,
    list_part=2**26,
    factor_block=math.inf,
)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def sizes() -> Sizes:
    return _CPU if on_cpu() else _ACCELERATOR


def branches_are_dear() -> bool:
    """An accelerator waits for the host at each branch, and in each loop of unknown length."""
    return not on_cpu()


def chains_are_dear() -> bool:
    """An accelerator takes as long to launch a tiny kernel as to run a batch of thousands."""
    return not on_cpu()


def short_type(dtype: Any) -> Any:
    """One with the range of `dtype` that tensor cores multiply far sooner; or None."""
    return jnp.bfloat16 if dtype == jnp.float32 and not on_cpu() else None


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Keep matrix products out of TF32, unless the caller has chosen a precision.

    It also serves as a decorator.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield
