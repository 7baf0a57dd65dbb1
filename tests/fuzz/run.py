"""Fuzz our parsers with atheris: `python tests/fuzz/run.py [--seconds 600] [PARSER ...]`.

The input of each distinct fault goes to build/fuzz/PARSER/faults. Make each one a test.
"""

import argparse
import json
import os
import random
import re
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

HANG = 20  # seconds for one input
ODD = [None, True, 0, -1, 2, 10**30, 1e308, -0.5, float("nan"), "", "x", [], [[]], [0, 1], {}]
ODD_TOML = ["0", "-1", "1e308", "nan", "inf", "true", '""', '"x"', "[]", "[[]]", "{}", "[1, 1]"]
ODD_TOML += ["9" * 30, "1979-05-27", '["a", 1]', '"\\u0000"', "1e-320"]
TOML_VALUE = re.compile(rb'(?<==) *(?:"[^"\n]*"|\[[^][\n]*\]|[\w.+-]+)|(?<=[\[,]) *[\d.]+')


def altered(content, rng):
    """JSON or TOML with one value changed, which random bytes seldom manage; else None."""
    try:
        holders = [root := [json.loads(content)]]
    except (ValueError, RecursionError):
        values = list(TOML_VALUE.finditer(content)) if b"[inputs" in content else []
        if not values:
            return None
        old, new = rng.choice(values), rng.choice([rng.choice(ODD_TOML).encode()] * 3 + [None])
        return content[: old.start()] + (new or rng.choice(values)[0]) + content[old.end() :]
    places = []
    for holder in holders:
        for key in holder if isinstance(holder, dict) else range(min(len(holder), 8)):
            places.append((holder, key))
            holders += [holder[key]] * isinstance(holder[key], dict | list)
    holder, key = rng.choice(places)
    if holder is not root and rng.random() < 0.15:
        del holder[key]
    else:
        holder[key] = rng.choice(ODD)
    return json.dumps(root[0]).encode()


def fuzz(name, seconds):
    """It runs in the parser's folder, and goes on after a fault, so as to find the others."""
    import atheris

    with atheris.instrument_imports(include=["pyromf"]):
        import parsers

        seeds = parsers.seeds(name)
    for index, seed in enumerate(seeds):
        Path(f"corpus/seed-{index}").write_bytes(seed)
    warnings.simplefilter("ignore")
    began, count = time.process_time(), 0

    def one(content):
        nonlocal count
        count += 1
        try:
            parsers.PARSERS[name](content)
        except parsers.mf.InputError:
            pass
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = ([each for each in frames if "/pyromf/" in each.filename] or frames)[-1]
            path = Path(f"faults/{Path(last.filename).stem}-{last.lineno}-{type(error).__name__}")
            if not path.exists():
                path.write_bytes(content)
                print(f"  {path.name}: {str(error)[:200]!r}", flush=True)
        if time.process_time() - began > seconds:
            print(f"  {count:,} inputs in {seconds:g} CPU-seconds", flush=True)
            os._exit(0)

    def mutate(content, size, seed):
        rng = random.Random(seed)
        changed = altered(content, rng) if rng.random() < 0.7 else None
        return (changed or atheris.Mutate(content, size))[:size]

    options = [f"-timeout={HANG}", "-artifact_prefix=faults/", "-rss_limit_mb=3000", "-seed=1"]
    atheris.Setup([sys.argv[0], "corpus", *options], one, custom_mutator=mutate)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PARSER")
    parser.add_argument("--seconds", type=float, default=600, help="of CPU, for each parser")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.here:
        return fuzz(*given.names, given.seconds)
    from parsers import PARSERS

    if unknown := set(given.names) - set(PARSERS):
        parser.error(f"{unknown} is not among {list(PARSERS)}")
    failed = False
    for name in given.names or PARSERS:
        print(name, flush=True)
        folder = Path("build/fuzz", name)
        for part in ("corpus", "faults"):
            (folder / part).mkdir(parents=True, exist_ok=True)
        for old in folder.glob("faults/*"):
            old.replace(folder / "corpus" / old.name)  # so that it is tried first
        command = [sys.executable, os.path.abspath(__file__), name, "--here"]
        with open(folder / "log", "w") as log:
            done = subprocess.run([*command, f"--seconds={given.seconds}"], cwd=folder, stderr=log)
        if done.returncode:
            print(f"  It crashed or hung. See {folder / 'log'}")
        failed |= bool(done.returncode) or any(folder.glob("faults/*"))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
