"""Run the case studies, and write their figures and pictures into their pages.

python case_studies/rebuild.py [NAME ...]
"""

import argparse
import runpy
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from drawing import STYLE
from pages import STEP, run_steps, write_page

HERE = Path(__file__).parent
NAMES = sorted(script.parent.name for script in HERE.glob("*/study.py"))


def results_of(name: str, *, quick: bool = False) -> dict[str, Any]:
    """What a study's `run` returns, or what the steps of a tutorial give."""
    script = HERE / name / "study.py"
    with plt.rc_context(STYLE):
        if STEP.search(script.read_text(encoding="utf-8")):
            return run_steps(script)
        return runpy.run_path(str(script))["run"](quick=quick)


def main() -> None:
    parser = argparse.ArgumentParser(description="Rebuild the pages of the case studies.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all: {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        parser.error(f"There is no case study {unknown[0]!r}. Choose from {', '.join(NAMES)}.")
    plt.switch_backend("agg")
    for name in names:
        print(f"{name}: running", flush=True)
        started = time.perf_counter()
        write_page(HERE / name, results_of(name))
        print(f"{name}: written after {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
