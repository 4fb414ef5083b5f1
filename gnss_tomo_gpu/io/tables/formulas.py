"""Keep a spreadsheet from running a name as a formula."""

import re

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def escaped(text: str) -> str:
    """With an apostrophe before it, if it starts as a formula does."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescaped(text: str) -> str:
    """The reverse of `escaped`."""
    return text.removeprefix("'") if _FORMULA.match(text) else text
