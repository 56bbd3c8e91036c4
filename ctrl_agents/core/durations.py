"""Times as people read them."""

UNITS = (("days", 86_400.0, 2), ("h", 3600.0, 2), ("min", 60.0, 2), ("s", 1.0, 0.1), ("ms", 1e-3, 0))


def duration(time: float, in_seconds: bool) -> str:
    """15 min or 3.1 days where the unit is known. Otherwise the plain number, without an exponent if it is large."""
    if not in_seconds:
        return f"{time:,.0f}" if 1e3 <= time < 1e12 else f"{time:.3g}"
    name, size = next((name, size) for name, size, least in UNITS if time >= least * size)
    return (
        f"{time / size:.{2 if time < 10 * size else 3}g} {name}" if time < 1e3 * size else f"{time / size:,.0f} {name}"
    )
