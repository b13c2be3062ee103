"""Text in CSV cells."""

import re

# What a formula that failed leaves in its cell, in English and in the languages that spell it otherwise.
_ERROR = re.compile(
    r"#(?:[^\W\d_]+(?:/0)?!|¡[^\W\d_]+(?:/0)?!|¿?(?:NAME|NOM|NOME|NOMBRE|NAAM|NAMN|NAVN|ИМЯ)\?"
    r"|N/[AD]|N/B|NV|Н/Д|GETTING_DATA|#{4,}(?=\s*[,;\t|]\s*\w))(?=\s*(?:[,;\t|\"]|$))"
)


def is_remark(line: str) -> bool:
    """Whether a line is a `#` comment, and not a row that starts with an error such as `#DIV/0!`."""
    text = line.lstrip()
    error = _ERROR.match(text)
    return text.startswith("#") and not (error and error[0] == error[0].upper())


def from_text(cell: str) -> str:
    """What `as_text` was given."""
    return cell[1:] if cell.startswith("'") and as_text(cell[1:]) == cell else cell


def as_text(cell: object) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    text = str(cell)
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
