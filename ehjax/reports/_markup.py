"""Tables in LaTeX and Markdown. Whatever a label holds, it stays text."""

import re

from ehjax.sweeps._layout import Cell, Layout

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "−": "$-$",
        "\n": " ",
    }
)


def latex_table(table: Layout) -> str:
    """A `tabular` that needs no package."""

    def line(cells: list[Cell]) -> str:
        text = " & ".join(_latex_text(cell.text) + _superscript(cell.marks) for cell in cells)
        # After \\ a bracket or a star would be read as its argument.
        return ("{}" if text.startswith(("[", "*")) else "") + text + r" \\"

    width = len(table.header)
    notes = [_latex_text(table.caption)]
    notes += [f"{_superscript(mark)} {_latex_text(note)}" for mark, note in table.notes.items()]
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{'l' * width}}}",
            r"\hline",
            line([Cell(name) for name in table.header]),
            r"\hline",
            *map(line, table.lines),
            r"\hline",
            *(rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {note}}} \\" for note in notes),
            r"\end{tabular}",
        ]
    )


def markdown_table(table: Layout) -> str:
    def line(cells: list[str] | list[Cell]) -> str:
        return "| " + " | ".join(_markdown_text(str(cell)) for cell in cells) + " |"

    notes = [f"- `{mark}` {note}" for mark, note in table.notes.items()]
    body = [line(table.header), line(["---"] * len(table.header)), *map(line, table.lines)]
    return "\n".join([*body, "", _markdown_text(table.caption), *[""] * bool(notes), *notes])


def _latex_text(text: str) -> str:
    return re.sub(r"(?<![\w-])-(?=\d)", "−", text).translate(_LATEX)


def _superscript(marks: str) -> str:
    return rf"\textsuperscript{{{marks}}}" if marks else ""


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*|<$]|(?<!\w)_|(?<=\])\()", r"\\\1", text.replace("\n", " "))
