"""Tables of text as Markdown and as LaTeX. The first row is the header."""

import re
from collections.abc import Iterable
from pathlib import Path

from iofpl_jax.io.files import write_bytes

Table = list[list[str]]

_MARKUP = re.compile(r"[\\|*$`<\[]|(?<![^\W_])_|_(?![^\W_])")  # An underscore within a word is none.
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[*-"}  # They could be an argument of the \\ before them, or a ligature.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "±": r"$\pm$", "×": r"$\times$"}
)
_PREAMBLE = r"""\documentclass{article}
\usepackage[landscape,margin=1.5cm]{geometry}
\usepackage{graphicx}
\begin{document}
"""


def as_markdown(table: Table) -> str:
    table = [[_MARKUP.sub(r"\\\g<0>", cell) for cell in line] for line in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [table[0], ["-" * width for width in widths], *table[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def as_latex(table: Table) -> str:
    """A `table` environment, scaled down if it is wider than the text."""
    header, *rows = ([cell.translate(_LATEX) for cell in line] for line in table)
    stacked = [r"\shortstack[r]{" + cell.replace(", ", r"\\ ") + "}" for cell in header[1:]]
    return "\n".join(
        [
            r"\begin{table}[h]\centering",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            r"\begin{tabular}{l" + "r" * len(stacked) + r"}\hline",
            " & ".join([header[0], *stacked]) + r" \\ \hline",
            *(" & ".join(row) + r" \\" for row in rows),
            r"\hline\end{tabular}}",
            r"\end{table}",
        ]
    )


def write_latex(path: Path, tables: Iterable[Table]) -> None:
    """A whole document, from which each table can be copied."""
    write_bytes(path, (_PREAMBLE + "\n\n".join(map(as_latex, tables)) + "\n\\end{document}\n").encode())
