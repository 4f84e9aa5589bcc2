"""All that a search asks of its samples. They stay where they are, and the answers are small."""

import dataclasses
from functools import partial

import numpy as np

from jaxreg._bayes.backend import fetch, in_place
from jaxreg._bayes.basis import design, factors_of, orthonormal_basis
from jaxreg._bayes.data import Data, Summary, summarise
from jaxreg._bayes.levels import find_levels
from jaxreg._bayes.reach import support
from jaxreg._core import padding
from jaxreg._core.convert import AnyArray, namespace
from jaxreg._core.linalg import matmul
from jaxreg._core.ragged import indices
from jaxreg._input.copies import hash_rows
from jaxreg._least_squares.condition import probes
from jaxreg._least_squares.reduction import reduce_samples, reduce_samples_on_host
from jaxreg._least_squares.triangle import Triangle


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Real outputs that share their points and weights, and so most of the work on those."""

    data: Data  # on the host or on an accelerator; the rest is on the host
    on_host: bool  # whether the data is
    summary: Summary
    support: np.ndarray
    levels: np.ndarray  # from `find_levels`
    distinct: np.ndarray  # (dim,): the number of values that each input takes
    _bases: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, data: Data, *, on_host: bool) -> "Outputs":
        """Survey data whose originals come first."""
        return cls(data, on_host, *fetch(_survey(data)))

    def with_data(self, data: Data) -> "Outputs":
        """Survey other data that lies where this does."""
        return Outputs.of(data, on_host=self.on_host)

    def __len__(self) -> int:
        return self.data.y.shape[1]

    @property
    def count(self) -> int:
        """The number of independent samples."""
        return int(self.summary.freedom) + 1

    def only(self, output: int) -> "Outputs":
        """One of the outputs."""
        which = slice(output, output + 1)
        own = {name: getattr(self.data, name)[..., which] for name in ("y", "offset", "unit")}
        data = dataclasses.replace(self.data, **own)
        return dataclasses.replace(self, data=data, summary=self.summary.output(which))

    def part(self, count: int) -> "Outputs":
        """A random part of the samples, which holds every smaller part.

        It keeps the support of the whole. Its own would be wider, and hold fewer stable degrees.
        """
        part = self.with_data(_shuffled(self.data, count=count))
        return dataclasses.replace(part, support=self.support)

    def basis(self, degree: int) -> np.ndarray:
        """The `orthonormal_basis` on the support."""
        if degree > max(self._bases, default=-1):
            self._bases[degree] = np.asarray(orthonormal_basis(self.support, degree, self.data.eps))
        return self._bases[max(self._bases)][:, : degree + 1, : degree + 1]

    def triangle(self, basis: np.ndarray | None, exponents: np.ndarray) -> Triangle:
        """The weighted samples reduced to a triangle, for terms in a basis or in Chebyshev's."""
        factors = factors_of(exponents)
        degree = int(exponents.max())
        if not self.on_host:  # A few sizes, so that compiled code is reused.
            factors = np.pad(factors, [(0, 0), (0, 0), (0, _room(len(exponents)))])
            room = _room(degree + 1)
            degree += room
            if basis is not None:
                basis = np.pad(basis, [(0, 0), (0, room), (0, room)]).astype(self.data.t.dtype)
        reduced = _reduce(self.data, basis, factors, degree=degree, on_host=self.on_host)
        matrix, rhs, rest = fetch(reduced)
        # Terms that were added at the end leave the leading block as it is.
        rows = min(len(exponents), self.count)
        rest = np.hypot(rest, np.linalg.norm(rhs[rows:], axis=0))
        return Triangle(matrix[:rows, : len(exponents)], rhs[:rows], rest)


def _room(size: int) -> int:
    return padding.padded_shape((size,))[0] - size


@in_place()
def _survey(data: Data) -> tuple[Summary, AnyArray, AnyArray, AnyArray]:
    ordered = namespace(data).sort(data.t, axis=0)
    distinct = 1 + (ordered[1:] != ordered[:-1]).sum(axis=0)
    return summarise(data), support(data), find_levels(data), distinct


@in_place("count")
def _shuffled(data: Data, *, count: int) -> Data:
    xp = namespace(data)
    # Rows are drawn by their rank along a skew direction, so their given order does not matter.
    rows = xp.concatenate([data.t, data.y[:, :1]], axis=1)
    heights = matmul(rows, probes(rows.shape[1], 1, rows.dtype))[:, 0]
    ranked = xp.lexsort([heights, ~data.originals])
    keys = hash_rows(indices(len(data.t), xp)[:, None])
    return data.subset(ranked[xp.lexsort([keys, ~data.originals[ranked]])[:count]])


@in_place("degree", "on_host")
def _reduce(
    data: Data, basis: AnyArray | None, factors: AnyArray, *, degree: int, on_host: bool
) -> Triangle:
    terms_at = partial(design, basis, factors, degree=degree)
    reduce = reduce_samples_on_host if on_host else reduce_samples
    return reduce(terms_at, factors.shape[-1], (data.t, data.y, data.weights))
