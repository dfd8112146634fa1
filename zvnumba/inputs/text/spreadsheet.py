"""Keep text as text in a spreadsheet, with a leading apostrophe that reading takes off again."""

import re

_MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch|c)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:tember|t)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
ABSENT = ("", "NA", "N/A", "n/a", "na", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "None", "<NA>")
"""What stands for no value in a column of numbers."""

_AT_RISK = re.compile(
    # A formula, or white space that would be trimmed.
    r"[=+\-@\uff1d\uff0b\uff0d\uff20#\s].*|//.*|.*\s"
    # A number, an amount, a date or a time.
    rf"|(?=.*\d)(?:[\d\s.,:/%()$€£¥+\-]|(?<=[\d.])[etz]|(?<=[\d\s])[ap]m?\b|{_MONTH})+"
    r"|true|false|inf|infinity|nan|0x[\da-f]+|" + "|".join(map(re.escape, ABSENT)),
    re.IGNORECASE | re.DOTALL,
)
_LONGEST_NUMBER = 400


def _at_risk(text: str) -> bool:
    bare = text.lstrip("'")
    if len(bare) > _LONGEST_NUMBER:
        bare = f"{bare[:2]}x{bare[-1]}"
    return _AT_RISK.fullmatch(bare) is not None


def protect(text: str) -> str:
    """Put an apostrophe before text that would be run, or taken for a number, date or nothing."""
    return f"'{text}" if _at_risk(text) else text


def unprotect(text: str) -> str:
    """Undo `protect`. Any other apostrophe stays."""
    return text[1:] if text.startswith("'") and _at_risk(text) else text
