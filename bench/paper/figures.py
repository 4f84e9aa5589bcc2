"""The figures of docs/paper.md."""

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bench.paper.experiments import NORMS, POINT_SETS, select

COLOURS = dict(zip(NORMS, ("tab:blue", "tab:orange", "tab:green"), strict=True))


def _panels(rows, columns, sharey="row"):
    figure = Figure(figsize=(max(9, 2.5 * columns), 2.5 * rows + 0.5), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, sharey=sharey)


def _lines(ax, records, key, style="o-", x="degree"):
    for p, colour in COLOURS.items():
        rows = [r for r in select(records, p=p) if key in r]
        ax.semilogy(
            [r[x] for r in rows],
            [r[key] for r in rows],
            style,
            color=colour,
            ms=9 if style == "+" else 4,
        )
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.grid(alpha=0.25)


def _legend(figure, **styles):
    entries = [Line2D([], [], color=colour, label=f"p = {p}") for p, colour in COLOURS.items()]
    for label, (line, marker) in styles.items():
        entries.append(
            Line2D([], [], color="0.3", ls=line, marker=marker, label=label.replace("_", " "))
        )
    figure.legend(handles=entries, loc="outside upper center", ncols=len(entries), frameon=False)
    return figure


def lebesgue(records):
    figure, (axes,) = _panels(1, 3, sharey=False)
    for dim, ax in enumerate(axes, 1):
        _lines(ax, select(records, dim=dim), "constant")
        _lines(ax, select(records, dim=dim), "sampled", "--")
        ax.set(title=f"{dim}-D", xlabel="degree", yscale="log" if dim > 1 else "linear")
    axes[0].set_ylabel("Lebesgue constant")
    return _legend(figure, searched=("-", "o"), at_random_points=("--", ""))


def by_point_set(records, rows, overlays=(), **styles):
    """One row of panels for each (dim, key, label, x), and one column for each point set."""
    figure, axes = _panels(len(rows), len(POINT_SETS))
    for (dim, key, label, x), row in zip(rows, axes, strict=True):
        for name, ax in zip(POINT_SETS, row, strict=True):
            for shown, style in [(key, "o-"), *overlays]:
                _lines(ax, select(records, dim=dim, points=name), shown, style, x)
            ax.set(title=f"{name}, {dim}-D", xlabel="coefficients" if x == "terms" else x)
        row[0].set_ylabel(label)
    return _legend(figure, **styles)


def partitions(records):
    figure, axes = _panels(2, 3, sharey=True)
    figure.set_figheight(5.8)
    for name, row in zip(("F1", "F2"), axes, strict=True):
        found = select(records, function=name)
        for record, ax in zip(found, row, strict=False):
            (lower, upper), degrees = (
                np.array(record["residual"]["boxes"]),
                record["residual"]["degrees"],
            )
            corners = np.where([[[0, 0], [1, 0], [1, 1], [0, 1]]], upper[:, None], lower[:, None])
            ax.add_collection(
                PolyCollection(corners, array=degrees, clim=(-10, 90), cmap="Blues", ec="w")
            )
            for centre, degree in zip((lower + upper) / 2, degrees, strict=True):
                ax.text(*centre, degree, ha="center", va="center", size=8)
            ax.set(title=f"{name}, p = {record['p']}", xlim=(-1, 1), ylim=(-1, 1), aspect="equal")
    return figure


def merging(records):
    figure, (axes,) = _panels(1, 3, sharey=False)
    for name, ax in zip(("F1", "F2", "F3"), axes, strict=True):
        for record in select(records, function=name):
            curves = record["global"], record["residual"]["merged"], record["validated"]["merged"]
            for errors, style in zip(curves, ("x:", "--", "o-"), strict=True):
                ax.semilogy(
                    record["degrees"][: len(errors)],
                    errors,
                    style,
                    color=COLOURS[record["p"]],
                    ms=4,
                )
        ax.set(title=name, xlabel="degree")
        ax.grid(alpha=0.25)
    axes[0].set_ylabel("largest error")
    styles = {"global": (":", "x"), "merged,_residual": ("--", ""), "merged,_default": ("-", "o")}
    return _legend(figure, **styles)


def _save(figures, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=80)


def draw_adaptive(records, folder):
    _save({"partitions": partitions(records), "merging": merging(records)}, folder)


def draw(results, folder):
    regression, error = results["regression"], "largest error"
    factors = [(dim, "factor", "approximation factor", "degree") for dim in (2, 3)]
    figures = {
        "lebesgue": lebesgue(results["lebesgue"]),
        "factors": by_point_set(
            regression, [*factors, (3, "product", "times interpolation error", "degree")]
        ),
        "conditions": by_point_set(
            regression, [(dim, "condition", "condition number", "degree") for dim in (2, 3)]
        ),
        "runge": by_point_set(
            regression,
            [
                (2, "error", error, "degree"),
                (3, "error", error, "degree"),
                (3, "error", error, "terms"),
            ],
            [("interpolation", "--"), ("literal", "+")],
            Chebyshev_regression=("-", "o"),
            Lagrange_regression=("", "+"),
            interpolation=("--", ""),
        ),
    }
    _save(figures, folder)
    draw_adaptive(results["adaptive"], folder)
