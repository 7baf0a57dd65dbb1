"""Record what a release stores and offers, for the tests beside this file to hold later code to.

Run it once for each release, with that release's pyromf, and never edit what it wrote:

    python tests/release/record.py tests/release/fixtures/COMMIT
"""

import argparse
import contextlib
import json
import shutil
import socket
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import release_interface
import release_programs as programs

import pyromf as mf

STUDY_FILE = r"""# Every key of a study file, but for the candidates' sheet: see sheet.toml.
version = 1

[inputs]
sweep = [0, 30]
ribs = { low = 4, high = 12, integer = true }
gap = { low = 1e-4, high = 1e-1, log = true }
alloy = ["soft", "trempé"]
spars = { choices = [2, 3] }

[objectives]
drag = "min"
range = "max"

[constraints]
lift = ">= 0.5"

[fidelities.coarse]
cost = 1
command = ["{{python}}", "{{here}}/solver.py", "{{sweep:.3f}}", 2]
patterns = { drag = 'CD (\S+)', range = 'R (\S+)', lift = 'CL (\S+)' }

[fidelities.fine]
cost = 4
command = ["{{python}}", "{{here}}/solver.py"]
templates = { "wing.in" = "wing.template" }
result = "forces.csv"
timeout = 60
environment = { RIBS = "{{ribs}}" }

[search]
budget = 16
workers = 2
seed = 3
initial = { coarse = 4, fine = 3 }
acquisition = "ehvi"
fidelity_rule = "sevr"
reference_point = { drag = 2, range = 0 }
input_constraints = ["sweep + ribs <= 35"]
candidates = { path = "pool.csv", decimal = ",", encoding = "cp1252" }
storage = "wing.db"
folder = "runs"

[model]
name = "AR1"
kernel = "matern32"

[priors]
rho = "Normal(1.0, scale=0.1)"
"noise[fine]" = 1e-3
"""
SHEET_FILE = """[inputs]
sweep = [0, 30]

[objectives]
drag = "min"

[search]
seed = 1
candidates = { path = "pool.xlsx", sheet = "designs" }
"""
SOLVER = """import os
import sys
from pathlib import Path

if len(sys.argv) > 1:
    sweep, ribs = map(float, sys.argv[1:])
else:
    sweep, ribs = float(Path("wing.in").read_text().split()[1]), int(os.environ["RIBS"])
drag, reach, lift = (sweep / 30 - 0.3) ** 2 + ribs / 100, 1 + sweep / 10, 1 - sweep / 50
if len(sys.argv) > 1:
    print(f"CD {drag}\\nR {reach}\\nCL {lift}")
else:
    Path("forces.csv").write_text(f"drag,range,lift\\n{drag},{reach},{lift}\\n")
"""


def write(path, content):
    """JSON with a line for each entry."""
    lines = [f"{json.dumps(key)}: {json.dumps(each)}" for key, each in content.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def posteriors(study):
    """Every model, and every variant that the file holds differently."""
    xs = mf.designs.nested([12, 8, 5], 2, seed=0)
    ys = [
        (1 + t / 2) * np.sin(4 * x[:, 0]) + x[:, 1] ** (1 + t) + 0.2 * t for t, x in enumerate(xs)
    ]
    pairs = [np.column_stack([y, np.cos(y) + x[:, 0]]) for x, y in zip(xs, ys, strict=True)]
    masked = np.ma.array(pairs[1], mask=False)
    masked[5:, 1] = np.ma.masked
    one, two, three = mf.Data(xs[1], ys[1]), mf.Data(xs[1:], ys[1:]), mf.Data(xs, ys)
    outputs = mf.Data(xs[1], pairs[1])
    narrow = mf.Data([xs[1][:, :1], xs[2]], ys[1:])
    names = {"inputs": ["sweep", "twist, °"], "fidelities": ["coarse", "fine"]}
    named = mf.Data(xs[1:], pairs[1:], outputs=["drag", "lift"], bounds=[(-1, 2), (0, 1)], **names)
    noisy = mf.Data(xs[1:], ys[1:], noise=[None, np.linspace(0.01, 0.1, 5)])
    priors = {
        "rho": dist.Normal(1.0, 0.25),
        "noise[fine]": 0.01,
        "amplitude": [None, dist.HalfNormal(1.0)],
        "lengthscale[fine, sweep]": dist.Gamma(4.0, 4.0),
        "trend_scale": np.array([1.0, 0.5]),
    }
    root = {"amplitude": lambda: pyro.sample("root", dist.HalfNormal(1.0)) ** 2}
    own = {name: build() for name, build in programs.OWN_CODE.items()}
    brief = {"draws": 8, "steps": 8, "seed": 0}
    blend, line = brief | {"draws": 64}, np.linspace(0, 1, 20)
    chains = {"draws": 10, "warmup": 10, "chains": 2, "seed": 0}
    by_svi = {
        "GP-outputs": (mf.GP(), mf.Data(xs[1], masked)),
        "GP-kernels": (mf.GP(kernel="matern52 + matern32 * matern12", trend="quadratic"), one),
        "GP-own-trend": (own["GP-own-trend"], one),
        "GP-own-prior": (mf.GP(priors=root, trend=None), one),
        "AR1": (mf.AR1(), three),
        "AR1-named": (mf.AR1(), named),
        "AR1-noise": (mf.AR1(), noisy),
        "AR1-priors": (mf.AR1(priors=priors), mf.Data(xs[1:], ys[1:], **names)),
        "AR1-linear": (mf.AR1(rho="linear", trend=["linear", None]), two),
        "LMC": (mf.LMC(), mf.Data(xs[1], masked)),
        "LMC-markovian": (mf.LMC(structure="markovian"), named),
        "LMC-graph": (mf.LMC(graph={"fine": ["coarse"], "lift": ["drag"]}), named),
        "LMC-edges": (mf.LMC(graph=[("y0", "y1"), ("y1", "y0")]), outputs),
        "LMC-rank": (mf.LMC(rank=1), outputs),
        "NDK": (mf.NDK(), one),
        "LGMF": (mf.LGMF(), three),
        "LGMF-bandwidth": (mf.LGMF(bandwidth=0.3), two),
        "NARGP": (mf.NARGP(), three),
        "DGP": (mf.DGP(inducing=4), one),
        "DGP-layers": (mf.DGP(layers=3, width=1, inducing=4, kernel="matern52"), one),
        "MFDGP": (mf.MFDGP(inducing=4), three),
        "MFDGP-outputs": (mf.MFDGP(), named),
        "MFDGPEM": (mf.MFDGPEM(mappings=[xs[2][:, :1]], inducing=4), narrow),
        "MFDGPEM-function": (own["MFDGPEM-function"], narrow),
        "MODGP": (mf.MODGP(sweeps=2), outputs),
        "Auto": (mf.Auto(verbose=False), mf.Data(xs[0], 1.0 * (xs[0][:, 0] > 0.5))),
        "Auto-fidelities": (mf.Auto(verbose=False), two),
        "own-model": (own["own-model"], two),
    }
    fits = {name: model.fit(data, **brief) for name, (model, data) in by_svi.items()}
    return fits | {
        "GP": mf.GP().fit(one, seed=0),
        "GP-map": mf.GP().fit(one, method="map", seed=0),
        "GP-nuts": mf.GP().fit(one, method="nuts", **chains),
        "GP-mean-field": mf.GP().fit(one, guide="mean_field", **brief),
        "GP-autoguide": mf.GP().fit(one, guide=pyro.infer.autoguide.AutoNormal, **brief),
        # With these two, each of Auto's candidates has a share of the draws in some file.
        "Auto-cliff": mf.fit(line, 1.0 * (line > 0.5), verbose=False, draws=16, seed=0),
        "Auto-fidelities-blend": mf.fit(xs[1:], [ys[1], xs[2][:, 1]], verbose=False, **blend),
        "AR1-hmc": mf.AR1().fit(two, method="hmc", **chains),
        "AR1-study": study.fit(**brief),
        "NDK-reinterpolated": fits["NDK"].reinterpolate(),
    }


def record_posteriors(folder, study):
    expected = {}
    for name, post in posteriors(study).items():
        post.save(folder / f"{name}.pyromf")
        points = [(0.7 * x[:3] + 0.3 * x.mean(0)).tolist() for x in post.data.xs]
        expected[name] = {"points": points, "fit": programs.describe_posterior(post, points)}
    write(folder / "expected.json", expected)


def record_studies(folder):
    """Returns the study with mixed inputs."""

    def start(name, initial):
        return mf.Study(programs.STUDIES[name][0](), folder / f"{name}.db", initial=initial, seed=7)

    mixed = start("mixed", [6, 4])
    mixed.add(
        {"sweep": 3, "ribs": 5, "gap": 0.01, "alloy": "2024", "drag": 0.2, "lift": 0.9}, "fine"
    )
    mixed.fail(mixed.ask(), "the mesh 'folded' at 3°", cost=0.25)
    mixed.tell(mixed.ask(), float("nan"))
    for _ in range(9):
        trial = mixed.ask()
        mixed.tell(trial, programs.wing(trial.x, error=0.1 * (trial.fidelity == "coarse")))
    mixed.ask(2)

    studies = {"mixed": mixed, "robust": start("robust", 4), "pool": start("pool", 5)}
    studies["robust"].run(programs.bar, 25, progress=False)
    studies["pool"].run(programs.tradeoff, 6, progress=False)
    timed = studies["timed"] = start("timed", [4, 3])
    for trial in timed.ask(7):
        timed.tell(trial, programs.tradeoff(trial.x), cost=2.5 + 20 * (trial.fidelity == "slow"))
    for name in ("robust", "pool", "timed"):
        studies[name].ask()

    def stop(point):  # a copy made in the middle of a run is what a killed search leaves
        shutil.copy(folder / "interrupted.db", folder / "killed.db")
        raise KeyboardInterrupt

    stopped = start("interrupted", 3).run(programs.parabola, 3, progress=False)
    with contextlib.suppress(KeyboardInterrupt), mock.patch("time.time", return_value=1e9):
        stopped.run(stop, 4, progress=False)
    studies |= {"interrupted": stopped, "killed": start("killed", 3)}

    expected = {name: programs.describe_study(study) for name, study in studies.items()}
    for name, study in studies.items():
        expected[name] = {"study": expected[name], "pareto": [t.id for t in study.pareto()]}
    for name in programs.REGIONS:
        region = programs.region(name, folder / f"{name}.db", 10)
        expected[name] = {"study": programs.describe_study(region.study)}
    write(folder / "expected.json", expected)
    return mixed


def record_study_files(folder):
    files = {"study.toml": STUDY_FILE, "sheet.toml": SHEET_FILE, "solver.py": SOLVER}
    for name, text in (files | {"wing.template": "SWEEP {{sweep}}\n"}).items():
        (folder / name).write_text(text, encoding="utf-8")
    pool = pd.DataFrame(
        (1.25 * i, 4 + 5 * i % 9, 0.001 * (1 + i % 7), ["soft", "trempé"][i % 2], 2 + i // 2 % 2)
        for i in range(24)
    ).set_axis(["sweep", "ribs", "gap", "alloy", "spars"], axis=1)
    pool.to_csv(folder / "pool.csv", sep=";", decimal=",", encoding="cp1252", index=False)
    with pd.ExcelWriter(folder / "pool.xlsx") as book:
        pd.DataFrame({"sweep": [0.1, 0.2]}).to_excel(book, sheet_name="other", index=False)
        pool[["sweep"]].to_excel(book, sheet_name="designs", index=False)
    programs.command_line("run", folder / "study.toml", "--workers", 1)
    shutil.rmtree(folder / "runs")
    programs.command_line("ask", folder / "sheet.toml", "-n", 2)
    rows = {name: programs.status_rows(folder / name) for name in ("study.toml", "sheet.toml")}
    write(folder / "expected.json", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder, named for the release's commit")
    target = parser.parse_args().folder
    if target.exists():
        parser.error(f"{target} exists, and a release is recorded only once")
    print(f"Recording {mf.__file__}")
    warnings.simplefilter("ignore", mf.InferenceWarning)  # the fits are brief on purpose
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch) / "draft"
        for part in ("studies", "posteriors", "study-files"):
            (draft / part).mkdir(parents=True)
        # A pending trial names its owner's host.
        with mock.patch("socket.gethostname", return_value="another-host"):
            record_posteriors(draft / "posteriors", record_studies(draft / "studies"))
            record_study_files(draft / "study-files")
        write(draft / "names.json", release_interface.names())
        write(draft / "commands.json", release_interface.commands())
        local = [f'"{socket.gethostname()}"', scratch, str(Path(mf.__file__).parent)]
        for path in draft.rglob("*.*"):
            if found := [text for text in local if text.encode() in path.read_bytes()]:
                raise SystemExit(f"{path.name} names this machine: {found}")
        shutil.copytree(draft, target)


if __name__ == "__main__":
    main()
