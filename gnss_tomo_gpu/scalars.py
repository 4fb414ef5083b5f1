"""Numbers that come as arrays."""


def plain_scalar(value: object) -> object:
    """An array of no dimensions, such as every reduction in CuPy gives, as its number. Anything else as it is."""
    is_scalar = getattr(value, "shape", None) == () and getattr(getattr(value, "dtype", None), "kind", "O") in "fiu"
    return value.item() if is_scalar and hasattr(value, "item") else value
