"""The units of a program, from its start. None of them changes when x and the data are shifted."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from iadmmn_jax._model._program import NonlinearProgram
from iadmmn_jax._sparse._matrix import Matrix
from iadmmn_jax._stopping._feasibility import spread_of
from iadmmn_jax._util._trees import ratio
from iadmmn_jax._util._vectors import maxima, summed, sums

_SWEEPS = 3  # of the Jacobian's equilibration
_FAR = 1e15  # a bound at this distance stands for none


class Units(NamedTuple):
    lengths: Array  # how far each entry may be expected to move
    cost: Array  # what such a move of one entry does to the objective

    @property
    def forces(self) -> Array:
        """The sizes of the multipliers."""
        return self.cost / self.lengths

    @property
    def scaling(self) -> Array:
        return self.forces / self.lengths


def units_at(program: NonlinearProgram, values: Array, gradient: Array, hessian: Matrix) -> Units:
    """`gradient` is that of F + G, with a 0 for each row."""
    (lower, upper, _, kinked), rows = program.pieces, program.is_row
    sizes = abs(hessian)
    shape = _equilibrated(sizes, rows)
    violation = jnp.where(kinked, 0, jnp.abs(values - jnp.clip(values, lower, upper)))
    nearer = jnp.minimum(values - lower, upper - values)
    room = jnp.where(kinked, jnp.abs(values), jnp.where(nearer == 0, upper - lower, nearer))
    spread = program.of_unknowns(spread_of(program.blocks(values)))
    seen = *maxima(violation / shape, spread / shape), _typical(room / shape, room < _FAR)

    unknowns = jnp.where(rows, 0, shape)
    newton = ratio(*sums(jnp.abs(gradient) * unknowns, unknowns * sizes.times(unknowns)))
    length = _first_positive(
        functools.reduce(jnp.maximum, seen), newton, _typical(jnp.abs(values) / shape), 1
    )
    width = jnp.where(kinked | (lower == upper), jnp.inf, upper - lower)
    unknowns = jnp.minimum(length * unknowns, width)
    images = sizes.times(unknowns)
    lengths = jnp.where(rows, _first_positive(images, violation, length * shape), unknowns)
    return Units(lengths, _first_positive(summed(costs(program, lengths, gradient, images)), 1))


def costs(program: NonlinearProgram, lengths: Array, gradient: Array, images: Array) -> Array:
    """Each entry's part in `Units.cost`. `images` is |Hessian| times the unknowns' lengths."""
    lower, upper, ridge, kinked = program.pieces
    smooth = jnp.where(program.is_row, 0, jnp.abs(gradient) + images)
    of_kinks = jnp.where(kinked, upper - lower + ridge * lengths, 0)
    return (smooth + of_kinks) * lengths / program.entries


def _equilibrated(sizes: Matrix, rows: Any) -> Array:
    """Lengths under which the Jacobian's rows add up to 1, and its columns to equal sums."""

    def sweep(_: Array, lengths: Array) -> Array:
        of_rows = sizes.times(jnp.where(rows, 0, lengths))
        of_unknowns = ratio(1, sizes.times(jnp.where(rows, ratio(1, of_rows), 0)))
        typical = _first_positive(_typical(of_unknowns, ~rows), 1)
        return _first_positive(jnp.where(rows, 0, of_unknowns / typical), 1)

    lengths = lax.fori_loop(0, _SWEEPS, sweep, jnp.ones(len(rows), sizes.band.dtype))
    return jnp.where(rows, _first_positive(sizes.times(jnp.where(rows, 0, lengths)), 1), lengths)


def _typical(values: Array, among: Any = True) -> Array:
    """The geometric mean of the positive ones; 0 if there is none."""
    among &= values > 0
    logs, count = sums(jnp.where(among, jnp.log(values), 0), among.astype(values.dtype))
    return jnp.exp(ratio(logs, count, -jnp.inf))


def _first_positive(first: Array, *others: Any) -> Array:
    if not others:
        return first
    return jnp.where((first > 0) & jnp.isfinite(first), first, _first_positive(*others))
