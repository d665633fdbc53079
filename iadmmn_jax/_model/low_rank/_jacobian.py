"""The Jacobian of h in one factor, held as one small table of derivatives for each path."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from iadmmn_jax._tracing.analyses._rows import Path
from iadmmn_jax._util._linalg import along, last_axis_sums
from iadmmn_jax._util._trees import Tree, leaves, stored

from ._lists import scan_list


class Reach(NamedTuple):
    """One path from a factor with these `rows` to the array of h with the number `output`."""

    path: Path
    rows: tuple[int, ...]
    output: int
    shape: tuple[int, ...]  # of that array

    @property
    def table(self) -> Array:
        """The Jacobian of one row, with a column for each entry that the row reaches."""
        return self.path.jacobian.reshape(len(self.path.jacobian), -1)

    def with_row(self, row: Array) -> "Reach":
        """With one more row in its table."""
        jacobian = jnp.concatenate([self.table, row]).reshape(-1, *self.path.jacobian.shape[1:])
        return self._replace(path=self.path._replace(jacobian=jacobian))

    @property
    def _list(self) -> Array | None:
        links = self.path.links
        return links[0].indices.array[:, 0] if links and links[0].indices else None

    @property
    def listed(self) -> bool:
        return self._list is not None

    def column_sums(self, entries: Array) -> Array:
        """For each column of the table, the sum of the `entries` that it reaches."""
        if not self.listed:
            return jnp.sum(entries, [link.axis for link in self.path.links]).ravel()
        if self.table.shape[1] == 1:
            return jnp.sum(entries)
        if self.path.columns is None:
            return entries.ravel()
        zeros = jnp.zeros(self.table.shape[1], entries.dtype)
        return zeros.at[self.path.columns.array[:, 0]].add(entries.ravel())

    def _places(self, table: Array) -> tuple[Any, Callable[[Array], Array]]:
        """Something for each place of the list, and the function from that to its derivatives."""
        if self.path.columns is None:
            return table.T, lambda own: own
        rows = stored(table.T)
        return self.path.columns.array[:, 0], lambda columns: rows[columns]

    def _unfolded(self, table: Array) -> tuple[Array, list[int], list[int]]:
        """`table` with the axes of the output that are not rows; then the others, and those."""
        axes = [link.axis for link in self.path.links]
        others = [axis for axis in range(len(self.shape)) if axis not in axes]
        return table.reshape(len(table), *(self.shape[axis] for axis in others)), axes, others

    def push(self, array: Array) -> Array:
        """The product of each row of `array` with the table, in the shape of the output."""
        table = self.table
        if (indices := self._list) is not None:
            places, derivatives = self._places(table)

            def products(_: None, part: Any) -> tuple[None, Array]:
                return None, last_axis_sums(array[part[0]] * derivatives(part[1]))

            return scan_list(products, None, (indices, places), len(table))[1].reshape(self.shape)
        for k, link in enumerate(self.path.links):
            array = array if link.mixer is None else along(link.mixer, array, k)
        table, axes, others = self._unfolded(table)
        inner = len(self.shape)
        return jnp.einsum(array, [*axes, inner], table, [inner, *others], list(range(inner)))

    def pull(self, entries: Array, table: Array, power: int = 1) -> Array:
        """The transpose of `push`, for any `table`. Mixing matrices' entries take that `power`."""
        if (indices := self._list) is not None:
            places, derivatives = self._places(table)

            def add(sums: Array, part: Any) -> tuple[Array, None]:
                return sums.at[part[0]].add(derivatives(part[1]) * part[2][:, None]), None

            zeros = jnp.zeros((self.rows[0], len(table)), table.dtype)
            return scan_list(add, zeros, (indices, places, entries.ravel()), len(table))[0]
        table, axes, others = self._unfolded(table)
        of_table = list(range(1, table.ndim))
        product = functools.partial(jnp.tensordot, preferred_element_type=table.dtype)
        table = table.astype(entries.dtype)  # which may be a shorter one
        if 0 in others:  # XLA would transpose the large array, and not the small result
            sums = jnp.moveaxis(stored(product(table, entries, (of_table, others))), 0, -1)
        else:
            sums = product(entries, table, (others, of_table))
        sums = jnp.transpose(sums, (*map(sorted(axes).index, axes), len(axes)))
        for k, link in enumerate(self.path.links):
            sums = sums if link.mixer is None else along(link.mixer.T**power, sums, k)
        return sums


class Jacobian(NamedTuple):
    """Its products need no pass over h for the biases, as those of autodiff would."""

    reaches: list[Reach]

    def pull(self, entries: Tree) -> Array:
        """J' times `entries`, a tree like h."""
        return self._sums(entries, lambda table: table, 1)

    def squares(self, weights: Tree, of_table: Callable[[Array], Array] = jnp.square) -> Array:
        """The diagonal of J' diag(weights) J, without the cross terms of two paths.

        Another function of the table gives other entries of each row's matrix.
        """
        return self._sums(weights, of_table, 2)

    def _sums(self, entries: Tree, of_table: Callable[[Array], Array], power: int) -> Array:
        flat = leaves(entries)
        sums = (r.pull(flat[r.output], of_table(r.table), power) for r in self.reaches)
        return functools.reduce(jnp.add, sums)
