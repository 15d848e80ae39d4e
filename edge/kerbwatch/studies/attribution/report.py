"""An attribution as tables, a document and plots."""

from collections.abc import Iterator, Mapping

from markupsafe import Markup
from msgspec import to_builtins

from kerbwatch.files import pages
from kerbwatch.studies.attribution.analysis import Attribution, Shares
from kerbwatch.studies.results import Results, ResultTable, chart

_SYMBOLS = {
    "heating": "α", "traffic": "β", "background": "γ", "wind_speed": "δ",
    "rain": "η", "mixing_height": "λ", "inversion": "μ",
}  # fmt: skip
_MAX_PLOTTED = 5000


def attribution_results(
    found: Attribution, pollutant: str, units: Mapping[str, str], notes: list[str]
) -> Results:
    document = {
        "pollutant": pollutant,
        "units": units,
        "n": found.rows,
        "coefficients": found.coefficients,
        "r2": found.r2,
        "r2_unseen": found.r2_unseen,
        "separable": not found.doubts,
        "shares": found.shares,
        "months": found.months,
        "stations": found.stations,
    }
    coefficients = [
        (_SYMBOLS[name], name, each.value, each.low, each.high)
        for name, each in found.coefficients.items()
    ]
    fit = [(found.rows, found.r2, found.r2_unseen)]
    tables = [
        _share_table("shares", "period", {"all": found.shares, **found.months}),
        ResultTable(
            "coefficients", "Coefficients", ["symbol", "term", "value", "low", "high"], coefficients
        ),
        ResultTable("fit", "Fit", ["rows", "r2", "r2_unseen"], fit),
    ]
    if len(found.stations) > 1:
        tables.insert(1, _share_table("stations", "station", found.stations))
    title = f"Estimated sources of {pollutant.upper()}"
    if found.doubts:
        title += ": these data cannot tell the sources apart"
    notes = [*notes, *(f"{name} is in {unit}" for name, unit in units.items()), *found.doubts]
    return Results(title, to_builtins(document), tables, notes, lambda: _figures(found))


def _share_table(name: str, label: str, groups: Mapping[str, Shares]) -> ResultTable:
    sources = next(iter(groups.values()))
    headings = [f"{source}_{end}" for source in sources for end in ("percent", "low", "high")]
    rows = [
        [key, *(round(100.0 * x, 1) for s in shares.values() for x in (s.value, s.low, s.high))]
        for key, shares in groups.items()
    ]
    return ResultTable(name, f"Shares by {label}, with 95 % intervals", [label, *headings], rows)


def _figures(found: Attribution) -> Iterator[Markup]:
    from plotly import graph_objects as go

    groups = found.months or {"all": found.shares}
    series = {
        name: [100 * shares[name].value for shares in groups.values()] for name in found.shares
    }
    yield chart("Estimated shares", list(groups), series, ("", "%"), bars=True)
    every = found.rows // _MAX_PLOTTED + 1
    x, y = found.unseen[::every].tolist(), found.measured[::every].tolist()
    plot = go.Figure(go.Scatter(x=x, y=y, mode="markers", marker={"size": 4, "opacity": 0.5}))
    plot.add_trace(go.Scatter(x=[0, max(x)], y=[0, max(x)], mode="lines"))
    plot.update_layout(showlegend=False, xaxis_title="Predicted", yaxis_title="Measured")
    yield pages.figure(plot, "Each row against a fit that had not seen it")
