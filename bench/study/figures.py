"""The study's figures."""

from matplotlib.figure import Figure

from .experiments import GENERATORS, GRADES, METHODS
from .summary import distances, pd_errors

_RATES = ("AAA→AA", "AA→BBB", "BBB→B", "B→D", "C→D", "BB→BBB")


def _panels(path, titles, columns, draw, **labels):
    """One panel a title, with the legend beside them."""
    figure = Figure((3.4 * columns + 1, 2.9 * -(-len(titles) // columns)), layout="constrained")
    for k, title in enumerate(titles):
        ax = figure.add_subplot(-(-len(titles) // columns), columns, k + 1, title=title, **labels)
        draw(ax, title)
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)


def _by_size(ax, errors):
    for method in METHODS:
        ax.plot(errors[method], ".-", label=method, linewidth=2.2 if method == "EM" else 1)
    ax.set(xscale="log", yscale="log", xlabel="Obligors a grade")
    ax.set_xticks([], minor=True)
    ax.set_xticks(errors["EM"].index, errors["EM"].index, fontsize=8)


def draw_all(folder, trials, curves, intervals):
    errors, norms = pd_errors(trials), distances(trials)
    _panels(
        folder / "generator-error.png", GENERATORS, 2, lambda ax, name: _by_size(ax, norms.loc[name]), ylabel="Distance"
    )

    def curve(ax, grade):
        for method in ("EM", "WA", "QOG", "Log-mode", "Mode"):
            ax.plot(curves.loc[method, grade], label=method)

    _panels(folder / "pd-against-time.png", GRADES, 4, curve, xlabel="Years", ylabel="PD", yscale="log")
    for name in GENERATORS:

        def pd_error(ax, grade, name=name):
            _by_size(ax, {method: errors[method].loc[name, f"PD {grade}"] for method in METHODS})

        def band(ax, rate, name=name):
            rows = intervals[(intervals.generator == name) & (intervals.rate == rate)]
            ax.fill_between(rows.years, rows.low, rows.high, alpha=0.25, label="95% interval")
            ax.plot(rows.years, rows.estimate, label="EM")
            ax.plot(rows.years, rows.truth, "k--", label="Truth")

        _panels(folder / f"pd-error-{name}.png", GRADES, 4, pd_error, ylabel="Relative error in PD")
        _panels(folder / f"intervals-{name}.png", _RATES, 3, band, xlabel="Years of data", ylabel="Rate")
