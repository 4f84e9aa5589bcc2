"""Size limits, checked before anything large is allocated."""

MAX_INT32 = 2**31 - 1  # every index array is int32
MAX_DIM = 2_000
MAX_DEGREE = 4_096
MAX_INDICES = 10_000_000
MAX_EXPONENT_ENTRIES = 200_000_000
MAX_DENSE_COEFFICIENTS = 30_000
MAX_CONTACT_UNKNOWNS = 8_192  # of a fit with inequalities: terms x (1 + variables)
MAX_MATRIX_ENTRIES = 2**30
MAX_AXIS_ENTRIES = 2**24  # of the matrix of one axis of a grid
MAX_ADAPTIVE_DIM = 8
MAX_DEPTH = 50
MAX_BOXES = 2**18


def check_size(what: str, size: int, limit: int, remedy: str) -> None:
    """Raise if ``size`` is past ``limit``; ``what`` has one ``{}`` for the size."""
    if size > limit:
        shown = f"{size:,}" if size < 10**30 else f"about 1e{int(size.bit_length() * 0.30103)}"
        raise ValueError(f"{what.format(shown)}; the limit is {limit:,}. {remedy}")
