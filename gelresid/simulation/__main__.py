"""``python -m gelresid.simulation``: reproduce the paper's three tables."""

import argparse
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import joblib

from gelresid.exceptions import GELError
from gelresid.simulation import published, run_study, scenario


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m gelresid.simulation",
        description="Rerun the study of Oryshchenko and Smith, and compare with its tables.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--draws", type=int, default=10_000, help="samples for each scenario and size")
    add("--scenarios", type=int, nargs="+", default=[1, 2, 3], choices=[1, 2, 3], help="scenarios")
    sizes = [100, 500, 1000, 2000]
    add("--sizes", type=int, nargs="+", default=sizes, choices=sizes, help="sample sizes")
    add("--seed", type=int, default=0, help="fixes every number")
    add("--jobs", type=int, default=-1, help="workers; -1 means all")
    add("--checkpoint", type=Path, help="a folder for finished pieces, from which a rerun resumes")
    add("--csv", type=Path, help="a folder for the full tables, with standard errors and t-tests")
    add("--dask", metavar="ADDRESS", help="run on the Dask scheduler at this address")
    return parser


@contextlib.contextmanager
def _backend(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    from distributed import Client

    with Client(address), joblib.parallel_config(backend="dask"):
        yield


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the study and print it as Markdown."""
    parser = _parser()
    chosen = parser.parse_args(arguments)
    designs = [scenario(number) for number in chosen.scenarios]
    options = {"seed": chosen.seed, "n_jobs": chosen.jobs, "checkpoint": chosen.checkpoint}
    try:
        with _backend(chosen.dask):
            study = run_study(designs, chosen.sizes, chosen.draws, **options)
    except GELError as error:
        parser.error(str(error))
    print(published.report(study), end="")
    if chosen.csv:
        chosen.csv.mkdir(parents=True, exist_ok=True)
        published.infeasible_beside_paper(study).to_csv(chosen.csv / "infeasible.csv", index=False)
        published.feasible_beside_paper(study).to_csv(chosen.csv / "feasible.csv", index=False)


if __name__ == "__main__":
    main()
