"""A study as one HTML page, which loads nothing and runs no script."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from html import escape
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import pyromf
from pyromf import plots
from pyromf.core.errors import FitError, InputError
from pyromf.study import results
from pyromf.study.study import Study

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h1, h2, h3, p, li { overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae1; }
.figures { display: flex; flex-wrap: wrap; gap: 1rem; }
figure { margin: 0; flex: 1 1 19rem; max-width: 36rem; }
figcaption, footer { color: #566070; font-size: 13px; }
footer { margin-top: 2rem; }
img { width: 100%; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e7eaee; }
th { background: #f3f5f8; }
.text { text-align: left; }
"""
_MOST_REFITTED = 30  # with more runs, no one of them sways the fit enough to be worth the wait


def page(study: Study, title: str) -> str:
    sections = {
        "Best design" if len(study.problem.objectives) == 1 else "Pareto front": _best(study),
        "Progress against cost": _progress(study),
        "Checks of the fit, and input importance": _checks(study),
        "Failures": _failures(study),
        "All trials": _all_trials(study),
    }
    body = "\n".join(f"<h2>{heading}</h2>\n{content}" for heading, content in sections.items())
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{_paragraph(_aim(study))}{_paragraph(repr(study))}
{body}
<footer>Written by pyromf {pyromf.__version__}.</footer>
</body>
</html>
"""


def _aim(study: Study) -> str:
    problem = study.problem
    aim = " and ".join(f"{way}imise {name}" for name, way in problem.objectives.items())
    limits = ", ".join(f"{name} {limit}" for name, limit in problem.constraints.items())
    where = f" at the fidelity {problem.target}" * (len(problem.fidelities) > 1)
    return f"M{aim[1:]}{where}{f', subject to {limits}' * bool(limits)}."


def _best(study: Study) -> str:
    problem = study.problem
    if not (front := study.pareto()):
        return _paragraph(results.none_feasible(problem, study.trials))
    shown = [study.best()] if len(problem.objectives) == 1 else front
    rows = [[trial.id, *trial.x.values(), *trial.outputs.values()] for trial in shown]
    return _table(["trial", *problem.inputs, *problem.outputs], rows)


def _progress(study: Study) -> str:
    if len(study.problem.objectives) == 1:
        caption = "Runs at the target fidelity, and the best feasible one so far."
        return _figures({caption: partial(plots.progress, study)}, size=(6.4, 3.6))
    pictures = {
        "The hypervolume that the front dominates.": partial(plots.hypervolume, study),
        "The front, among the other runs.": partial(plots.front, study),
    }
    return _figures(pictures, size=(5.4, 3.8))


def _checks(study: Study) -> str:
    target = study.problem.target
    count = sum(trial.state == "complete" and trial.fidelity == target for trial in study.trials)
    if count < 3:
        return _paragraph(f"These need 3 complete runs at {target}, and there are {count}.")
    try:
        post = study.fit()
        loo = post.loo(refit=count <= _MOST_REFITTED)
    except (FitError, InputError) as error:
        return _paragraph(f"The model could not be checked: {error}")
    parts = [_paragraph(f"{post.fitted.headline()}."), *map(_paragraph, post.diagnostics.problems)]
    for k, name in enumerate(post.data.outputs):
        errors, stds = (each.reshape(count, -1)[:, k] for each in (loo.residual, loo.std))
        pictures = {
            "Each run, as the others predict it.": partial(plots.leave_one_out, loo, output=k),
            "Below the band, intervals are too narrow.": partial(plots.calibration, loo, output=k),
            "How much each input matters.": partial(plots.importance, post, output=k),
        }
        parts += [
            f"<h3>{escape(name)}</h3>",
            _paragraph(
                f"Predicted from the others, a run is off by {np.sqrt(np.mean(errors**2)):.3g} "
                f"(root mean square), and {np.sum(np.abs(errors) <= 1.96 * stds)} of {count} lie "
                "within their 95% interval."
            ),
            _figures(pictures, size=(4.0, 3.3)),
        ]
    return "\n".join(parts)


def _failures(study: Study) -> str:
    failed = [trial for trial in study.trials if trial.state == "failed"]
    rows = [[trial.id, trial.fidelity, *trial.x.values(), trial.reason] for trial in failed]
    header = ["trial", "fidelity", *study.problem.inputs, "reason"]
    return _table(header, rows) if rows else _paragraph("No trial failed.")


def _all_trials(study: Study) -> str:
    table = study.to_dataframe().drop(columns="reason").astype(object)
    table["feasible"] = table["feasible"].where(table["state"] == "complete", None)
    table = table if study.problem.constraints else table.drop(columns="feasible")
    return _table(["trial", *table.columns[1:]], table.to_numpy().tolist())


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    textual = [any(isinstance(row[i], str) for row in rows) for i in range(len(header))]
    styles = [' class="text"' * each for each in textual]

    def line(tag: str, cells: Iterable[Any]) -> str:
        pairs = zip(styles, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{s}>{escape(_shown(c))}</{tag}>' for s, c in pairs)}</tr>\n"

    head, body = line("th", header), "".join(line("td", row) for row in rows)
    return f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _shown(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.6g}"
    return "" if cell is None else str(cell)


def _figures(pictures: Mapping[str, Callable[..., Any]], size: tuple[float, float]) -> str:
    parts = []
    for caption, draw in pictures.items():
        figure, image = Figure(size, layout="constrained"), io.BytesIO()
        try:
            # The browser sets the text, in whatever script; an image can run nothing.
            with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")
                draw(ax=(ax := figure.subplots()))
                if ax.get_xscale() == "linear":
                    ax.locator_params(axis="x", nbins=5)
                figure.savefig(image, format="svg", metadata={"Date": None})
        except InputError as error:
            parts.append(_paragraph(str(error)))
            continue
        source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
        parts.append(
            f'<figure><img src="{source}" alt="{escape(caption)}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )
    return f'<div class="figures">{"".join(parts)}</div>'
