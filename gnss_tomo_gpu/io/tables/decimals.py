"""Numbers written with decimal commas or thousands separators."""

import pandas as pd

from gnss_tomo_gpu.io.tables.schema import Origin

_SPACED_THOUSANDS = "(?<=[0-9])[ '\u00a0\u202f\u2009\u2019](?=[0-9]{3}(?![0-9]))"
_GROUPED = {",": r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?", ".": r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"}
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 and 1.234 each have two readings
_DECIMAL = {",": r"[+-]?[\d.]*,\d+(?:[eE][+-]?\d+)?", ".": r"[+-]?[\d,]*\.\d+(?:[eE][+-]?\d+)?"}


def with_decimal_points(columns: list[pd.Series], origin: Origin) -> list[pd.Series]:
    """A table's columns of number text, respelt with decimal points and no grouping. Missing cells stay missing.

    A number such as 1,234 is read by the decimal mark of the table's other numbers, and refused if they show none.
    """
    texts = [
        column.fillna("").astype(str).str.replace(_SPACED_THOUSANDS, "", regex=True).str.replace("\u2212", "-")
        for column in columns
    ]
    if not any(text.str.contains(",").any() for text in texts):
        return [text.mask(text == "") for text in texts]

    certain = pd.concat(texts).drop_duplicates()
    certain = certain[~certain.str.fullmatch(_EITHER)]
    marks = [mark for mark, pattern in _DECIMAL.items() if certain.str.fullmatch(pattern).any()]
    respelt = []
    for text in texts:
        if len(marks) != 1:
            ambiguous = text.str.fullmatch(_EITHER).to_numpy(dtype=bool)
            origin.require(~ambiguous, text, "is ambiguous: use one decimal mark and no thousands separator")
        for separator, pattern in _GROUPED.items():
            if marks != [separator]:
                text = text.mask(text.str.fullmatch(pattern), text.str.replace(separator, ""))
        respelt.append(text.str.replace(",", ".").mask(text == ""))
    return respelt
