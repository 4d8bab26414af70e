"""Text that passes through a CSV file and a spreadsheet unchanged, and is never run there."""

import re
from urllib.parse import quote, unquote

_MARK = "'"
# Words and numbers with single spaces between them. A number alone is not plain.
_PLAIN = re.compile(r"[^\W\d_]\S*( \S+)*|\d+( \d+)+")
# A spreadsheet takes "mar1" or "Juni 3" for a date, but not every word that begins like a month.
_MONTH = (
    "jan(uary?|vier)?|feb(ruary?|rero)?|mar(ch|s|zo)?|apr(ile?)?|mayo?|jun(e|io?)?|jul(y|io?)?|"
    "aug(ust)?|sep(t|tember|tembre)?|oct(ober|obre|ubre)?|nov(ember|embre)?|dec(ember)?"
)
_NOT_A_WORD = re.compile(rf"nan|inf(inity)?|({_MONTH})\W*\d+", re.IGNORECASE)
# Spreadsheets write these in their own language.
TRUE = {"true", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar"}
FALSE = {"false", "falsch", "faux", "falso", "onwaar"}
# What would end a cell or a line in some reader, be trimmed, or be taken for such an escape.
_FRAGILE = re.compile(r"[\x00-\x1f\x7f-\x9f;|\ud800-\udfff\ufffd]|\s\Z|%(?=[\da-fA-F]{2})")


class Label(str):
    """A cell that is known to be this very text, and no number or truth value."""


def as_cell(text: str) -> str:
    """The text itself, if every reader takes it for that text; otherwise its marked form."""
    is_word = not _NOT_A_WORD.fullmatch(text) and text.lower() not in TRUE | FALSE
    is_plain = is_word and _PLAIN.fullmatch(text) and not _FRAGILE.search(text)
    return text if is_plain and len(text) <= 200 else marked(text)


def marked(text: str) -> str:
    return _MARK + _FRAGILE.sub(lambda found: quote(found[0], errors="surrogatepass"), text)


def from_cell(cell: str) -> str:
    """Undo the mark. A cell whose encoding was lost stays as it is, to be refused."""
    if not cell.startswith(_MARK) or "\N{REPLACEMENT CHARACTER}" in cell:
        return cell
    return Label(unquote(cell[1:], errors="surrogatepass"))
