"""What the tests of the command line and the report share."""

import csv
import io
from html.parser import HTMLParser
from pathlib import Path

import pyromf as mf

BY_HAND = """
[inputs]
x = [0, 1]
m = ["a", "=b"]
[objectives]
y = "min"
[search]
initial = 6
budget = 6
seed = 0
"""


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def write(rows, path="told.csv"):
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def trials():
    return mf.Study.open("study.db").trials


class Page(HTMLParser):
    def __init__(self, path="report.html"):
        super().__init__()
        self.tags, self.sources, self.texts = [], [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    @property
    def text(self):
        return " ".join("".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [
            value for name, value in attributes if name in ("src", "href") and value[0] != "#"
        ]

    def handle_data(self, data):
        self.texts.append(data)
