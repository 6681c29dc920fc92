"""Run the benchmarks, and rewrite their tables in docs/speed.md."""

import argparse
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from bench import analyses, gpu, ours
from bench.measure import Measurement, in_python, measure
from bench.rows import ROWS, Row

PAGE = Path(__file__).parents[1] / "docs" / "speed.md"
# A ratio counts only if jaxfa is not below the peer by more than this, on any model.
EQUAL_LOGLIK = 0.01
# Rows, columns and data sets: a base, and ten times each.
SIZES = [(5000, 15, 1), (50_000, 15, 1), (5000, 150, 1), (5000, 15, 10), (5000, 15, 100)]


def figures(result: Measurement) -> str:
    return f"{result.median:.3g} | {result.first:.3g} | {result.megabytes:.0f}"


def compare(row: Row) -> Iterator[str]:
    def line(work: str, tool: str, result: Measurement, ratio: str) -> str:
        loglik = f"{np.mean(result.logliks[:shared]):.2f}" if result.logliks else ""
        return f"| {work} | {tool} | {figures(result)} | {loglik} | {ratio} |"

    commands = [peer.missing() for peer in row.peers]
    present = [peer.side for peer, skip in zip(row.peers, commands, strict=True) if not skip]
    own, *others = measure([row.side, *present])
    results = [None if skip else others.pop(0) for skip in commands]
    shared = min(len(result.logliks) for result in [own, *results] if result)
    yield line(row.work, "jaxfa", own, "")
    for peer, command, theirs in zip(row.peers, commands, results, strict=True):
        if theirs is None:
            yield f"| | {peer.name} | skipped: `{command}` | | | | |"
            continue
        behind = sum(
            np.less(own.logliks[:shared], np.subtract(theirs.logliks[:shared], EQUAL_LOGLIK))
        )
        ratio = f"{theirs.median / own.median:.1f}"
        yield line("", peer.name, theirs, f"not counted: lower on {behind}" if behind else ratio)


def peers_table(names: Iterable[str] = ROWS) -> Iterator[str]:
    yield "| work | tool | median s | first call s | peak MB | log-likelihood | times as fast |"
    yield "| --- | --- | ---: | ---: | ---: | ---: | ---: |"
    for name in names:
        yield from compare(ROWS[name])


def growth_table() -> Iterator[str]:
    yield "| rows | columns | data sets | median s | first call s | peak MB |"
    yield "| ---: | ---: | ---: | ---: | ---: | ---: |"
    for n, p, batch in SIZES:
        (result,) = measure([in_python(ours.growing, n, p, batch)])
        yield f"| {n:,} | {p} | {batch} | {figures(result)} |"


ANALYSES = {
    "small": analyses.small_table,
    "items": analyses.items_table,
    "efa": analyses.efa_table,
}
TABLES: dict[str, Callable[[], Iterable[str]]] = {
    **ANALYSES,
    "peers": peers_table,
    "growth": growth_table,
}


def shown(lines: Iterable[str]) -> Iterator[str]:
    for line in lines:
        print(line, flush=True)
        yield line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        help=f"tables ({', '.join(TABLES)}); analyses, for {', '.join(ANALYSES)}; "
        "gpu, to compare a GPU with the CPU; "
        f"or rows to print only ({', '.join(ROWS)})",
    )
    parts = parser.parse_args().parts or [*TABLES, "gpu"]
    chosen = [name for part in parts for name in (ANALYSES if part == "analyses" else [part])]
    if unknown := set(chosen) - {*TABLES, *ROWS, "gpu"}:
        parser.error(f"no such table or row: {', '.join(sorted(unknown))}")
    if rows := [name for name in chosen if name in ROWS]:
        list(shown(peers_table(rows)))
    for name in (name for name in chosen if name in TABLES):
        table = "\n".join([f"<!-- {name} -->", "", *shown(TABLES[name]()), "", "<!-- end -->"])
        page = re.sub(f"<!-- {name} -->.*?<!-- end -->", table, PAGE.read_text(), flags=re.S)
        PAGE.write_text(page)
    if "gpu" in chosen:
        list(shown(gpu.table()))


if __name__ == "__main__":
    main()
