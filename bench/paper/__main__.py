"""Run the paper's experiments, and write docs/paper.md with its figures."""

import argparse
import json
import tempfile
from pathlib import Path

from bench.paper import experiments, figures, page

DOCS = Path(__file__).resolve().parents[2] / "docs"


def measure(sizes, cache, chosen):
    results = {}
    for experiment in chosen:
        name = experiment.__name__
        path = cache and cache / f"{name}.json"
        if path and path.exists():
            results[name] = json.loads(path.read_text())
            continue
        results[name] = experiments.run(experiment, sizes)
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(results[name]))
    return results


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, into a temporary folder")
    parser.add_argument("--cache", type=Path, help="a folder that keeps measurements between runs")
    parser.add_argument("--adaptive", action="store_true", help="repeat only that experiment")
    options = parser.parse_args()
    if options.adaptive:
        records = measure(experiments.FULL, options.cache, [experiments.adaptive])["adaptive"]
        figures.draw_adaptive(records, DOCS / "figures")
        path = DOCS / "paper.md"
        path.write_text(page.with_adaptive(path.read_text(), records))
        return
    every = experiments.lebesgue, experiments.adaptive, experiments.regression
    results = measure(
        experiments.QUICK if options.quick else experiments.FULL, options.cache, every
    )

    folder = Path(tempfile.mkdtemp()) if options.quick else DOCS
    figures.draw(results, folder / "figures")
    (folder / "paper.md").write_text(page.render(results, claims=not options.quick))
    print(f"Wrote {folder / 'paper.md'}")


if __name__ == "__main__":
    main()
