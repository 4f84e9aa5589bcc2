import itertools
import math
import pickle
from fractions import Fraction

import jax
import mpmath
import numpy as np
import pytest

import jaxreg


def box(degrees):
    return [a[::-1] for a in itertools.product(*(range(n + 1) for n in degrees[::-1]))]


@pytest.mark.parametrize("p", [1, 2, 3, 60])
@pytest.mark.parametrize("degrees", [(0,), (7,), (5, 5), (25, 25), (6, 0, 3), (4, 4, 4, 4), (9, 2)])
def test_matches_exact_arithmetic_in_the_papers_order(degrees, p):
    def inside(a):
        return sum(Fraction(k, n) ** p for k, n in zip(a, degrees, strict=True) if k) <= 1

    found = jaxreg.index_set(len(degrees), degrees, p).exponents
    assert list(map(tuple, found)) == list(filter(inside, box(degrees)))


@pytest.mark.parametrize("p", ["0.25", "0.5", "1.5"])
def test_fractional_p_keeps_the_boundary(p):
    with mpmath.workdps(60):
        q = mpmath.mpf(p)
        expected = [a for a in box((18, 18)) if sum(k**q for k in a) <= 18**q + mpmath.mpf(1e-50)]
    assert list(map(tuple, jaxreg.index_set(2, 18, float(p)).exponents)) == expected
    assert p != "0.5" or (2, 8) in expected


def test_sizes():
    assert len(jaxreg.index_set(100, 2, 1)) == math.comb(102, 2)
    assert len(jaxreg.index_set(3, (2, 3, 4), np.inf)) == 60
    assert [len(jaxreg.index_set(*case)) for case in [(2, 30), (3, 16), (6, 4)]] == [
        736,
        2446,
        1319,
    ]


@pytest.mark.parametrize("dim", [3, 70])
def test_any_order_gives_one_static_value(dim, rng):
    ball = jaxreg.index_set(dim, 2, 1)
    shuffled = jaxreg.IndexSet(rng.permutation(ball.exponents))
    assert shuffled == ball == pickle.loads(pickle.dumps(ball))
    assert hash(shuffled) == hash(ball)
    assert ball != jaxreg.index_set(dim, 1)
    assert jax.jit(len)(ball) == jax.jit(len, static_argnums=0)(ball) == len(ball)
    assert not ball.exponents.flags.writeable


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxreg.IndexSet([[0, 0], [0, 2]]), r"exponents.*lacks \(0, 1\).*Add"),
        (lambda: jaxreg.IndexSet([0, 1]), r"exponents has shape \(2,\)"),
        (lambda: jaxreg.IndexSet([[0], [-1]]), "exponents holds -1"),
        (lambda: jaxreg.index_set(2, -1), "degree holds -1"),
        (lambda: jaxreg.index_set(2, 2.5), "degree holds 2.5"),
        (lambda: jaxreg.index_set(2, (1, 2, 3)), "degree has shape.*2 axes"),
        (lambda: jaxreg.index_set(0, 2), "dim is 0"),
        (lambda: jaxreg.index_set(2, 2, 0), "p is 0.*above 0"),
        (lambda: jaxreg.index_set(2, 2, np.nan), "p is nan"),
        (lambda: jax.jit(lambda n: jaxreg.index_set(2, n))(3), "degree is traced.*static_argnames"),
        (lambda: jaxreg.index_set(20, 10, np.inf), f"{11**20:,} members; the limit is 10,000,000"),
        (lambda: jaxreg.index_set(20, 10, 2), "members; the limit"),
        (lambda: jaxreg.index_set(50, 4000, 0.7), "at least .* members; the limit"),
        (lambda: jaxreg.index_set(2000, 4000, np.inf), "about 1e.* members; the limit"),
        (lambda: jaxreg.index_set(1, 10**9), "degree is 1,000,000,000; the limit is 4,096"),
    ],
)
def test_errors(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
