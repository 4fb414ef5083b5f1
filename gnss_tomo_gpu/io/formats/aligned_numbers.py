"""Parse columns of decimals that a program has lined up, by arithmetic on their characters.

It is several times quicker than converting each number, and gives the same bits. Text of any other shape gives
None, and is left to the general parser.
"""

import numpy as np

_SPACE, _MINUS, _POINT, _ZERO = b" -.0"
FEWEST_LINES = 100  # that repay it
_MOST_DIGITS = 15  # whole numbers of this length are exact in float64


def parse_aligned(lines: np.ndarray) -> np.ndarray | None:
    """The numbers (lines, columns) in byte strings, if each has its decimal point under the first line's."""
    if len(lines) < FEWEST_LINES:
        return None
    characters = np.ascontiguousarray(lines.view(np.uint8).reshape(len(lines), -1).T)
    in_first = np.append(characters[:, 0] > _SPACE, False)
    ends = np.flatnonzero(in_first[:-1] & ~in_first[1:]) + 1
    if not ends.size or (characters[ends[-1] :] > _SPACE).any() or (characters[ends[:-1]] != _SPACE).any():
        return None
    columns = [_column(characters[start:end]) for start, end in zip([0, *ends[:-1] + 1], ends, strict=True)]
    return None if any(column is None for column in columns) else np.array(columns).T


def _column(characters: np.ndarray) -> np.ndarray | None:
    """Of (width, lines) characters: spaces, perhaps a minus, digits, a point, digits."""
    point = int(np.argmax(characters[:, 0] == _POINT))
    digits = characters - np.uint8(_ZERO)
    is_digit, is_minus, is_space = digits < 10, characters[:point] == _MINUS, characters[:point] == _SPACE
    after_space = np.ones_like(is_space)
    after_space[1:] = is_space[:-1]
    whole_part = (is_digit[:point] | ((is_minus | is_space) & after_space)).all()
    fraction = point < len(characters) - 1 and (characters[point] == _POINT).all() and is_digit[point + 1 :].all()
    used = np.flatnonzero(is_digit.any(axis=1))
    if not (whole_part and fraction) or len(used) > _MOST_DIGITS:
        return None
    values = 10.0 ** np.arange(len(used))[::-1] @ (digits * is_digit)[used] / 10.0 ** (len(characters) - 1 - point)
    return np.where(is_minus.any(axis=0), -values, values)
