"""One small table of runs, in each form that people save it."""

import io

import openpyxl

HEADER = ["sweep", "flèche", "mesh", "drag"]
COLUMNS = {
    "inputs": HEADER[:2],
    "outputs": ["drag"],
    "fidelity": "mesh",
    "levels": ["coarse", "très fin"],
}
ROWS = [
    [0.0, -2.5, "coarse", 0.0213],
    [7.125, 3.0, "coarse", 0.0188],
    [12.25, 0.75, "très fin", 0.0171],
    [15.5, -0.5, "coarse", 0.0152],
    [3.0, -1.25, "très fin", 0.0224],
    [22.75, 1.5, "coarse", 0.0149],
    [30.0, -3.5, "coarse", 0.0166],
    [27.5, 2.25, "très fin", 0.0175],
]


def text(delimiter=",", number=repr, word=str, end="\n", above="", header=HEADER):
    def cell(value):
        return word(value) if isinstance(value, str) else number(value)

    return above + "".join(delimiter.join(map(cell, row)) + end for row in [header, *ROWS])


def comma(value):
    return repr(value).replace(".", ",")


def fortran(value):
    return f"{value:14.6E}".replace("E", "D")


def quoted(value):
    return f'"{value}"'


def workbook(rows):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(content)
    return content.getvalue()


FORMS = {
    "clean": lambda: text().encode(),
    "tsv": lambda: text("\t").encode(),
    "bom and crlf": lambda: text(end="\r\n").encode("utf-8-sig"),
    "cr": lambda: text(end="\r").encode(),
    "utf-16": lambda: text("\t", end="\r\n").encode("utf-16"),
    "utf-16 with no bom": lambda: text().encode("utf-16-be"),
    "cp1252": lambda: text().encode("cp1252"),
    "mac roman": lambda: text().encode("mac_roman"),
    "semicolons": lambda: text(";", above="sep=;\n").encode(),
    "decimal commas": lambda: text(";", comma).encode(),
    "quoted decimal commas": lambda: text(",", lambda v: quoted(comma(v))).encode(),
    "title": lambda: text(above='Wing "B", drag; sweep\nRuns:,8,,\n\n').encode(),
    "blank rows": lambda: text(end="\n\n,,,\n").encode(),
    "trailing delimiters": lambda: text(end=",\n").encode(),
    "spaces and case": lambda: text(" , ", word=lambda w: f"{w.upper()}\xa0").encode(),
    "fortran": lambda: text(number=fortran).encode(),
    "columns of spaces": lambda: text("  ", fortran, quoted, above="# ").encode(),
    "all at once": lambda: text(
        ";", lambda v: fortran(v).replace(".", ","), str.title, "\r\n;;;\r\n", "Flügel;;;\r\n"
    ).encode("cp1252"),
    "xlsx": lambda: workbook([HEADER, *ROWS]),
    "xlsx with a title": lambda: workbook([["Runs"], [], *([None, *r] for r in [HEADER, *ROWS])]),
    "xlsx of text": lambda: workbook([HEADER, *([*map(comma, r[:2]), *r[2:]] for r in ROWS)]),
}
