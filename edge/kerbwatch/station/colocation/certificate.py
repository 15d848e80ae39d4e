"""A fit as one printable page."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import plotly.graph_objects as go
from markupsafe import Markup

from kerbwatch.core.array_averaging import Floats, average_by
from kerbwatch.core.units import symbol
from kerbwatch.files import pages
from kerbwatch.station.colocation.fit import Fit
from kerbwatch.station.colocation.result import (
    SCORE_HEADINGS,
    Result,
    score_rows,
    uncertainty_text,
    verdict_rows,
    why_no_targets,
)

_MAX_POINTS = 3000
_MAX_LINE_POINTS = 1000


def _labelled(name: str, unit: str | None) -> str:
    return pages.plot_text(f"{name}, {symbol(unit)}" if unit else name)


def _dots(x: Floats, y: Floats) -> go.Scatter:
    every = -(-len(x) // _MAX_POINTS)
    marker = {"size": 4, "opacity": 0.4}
    return go.Scatter(x=x[::every], y=y[::every], mode="markers", marker=marker, showlegend=False)


def _time_series(fit: Fit, label: str) -> Markup:
    start = np.concatenate([fit.train.start, fit.test.start])
    steps = int((start[-1] - start[0]) // fit.step_s // _MAX_LINE_POINTS) + 1
    span_s = steps * fit.step_s
    slots = np.round((start - start[0]) / fit.step_s).astype(np.intp) // steps
    size = int(slots[-1]) + 1
    times = (start[0] + span_s * np.arange(size)).astype("datetime64[s]")
    plot = go.Figure()
    for name, parts in (
        ("Reference", [fit.train.reference, fit.test.reference]),
        ("Calibrated sensor", [fit.train_values, fit.test_values]),
    ):
        means = average_by(slots, np.concatenate(parts), size, fit.source.reference.averaging(0))
        plot.add_scatter(x=times, y=means, name=name, mode="lines", line={"width": 1})
    split = str(np.datetime64(int(fit.test.start[0]), "s"))
    plot.add_vrect(x0=str(times[0]), x1=split, fillcolor="#999", opacity=0.2, line_width=0)
    legend = {"orientation": "h", "y": 1.12}
    plot.update_layout(xaxis_title="UTC", yaxis_title=label, legend=legend)
    means_of = f", as means over {span_s / 3600:.3g} h" if steps > 1 else ""
    return pages.figure(plot, f"Through time{means_of}. The shaded part was fitted")


def _plots(fit: Fit, result: Result) -> Iterator[Markup]:
    unit = result.unit
    yield _time_series(fit, _labelled((result.quantity or "value").upper(), unit))
    reference, values = fit.test.reference, fit.test_values
    ends = [min(reference.min(), values.min()), max(reference.max(), values.max())]
    plot = go.Figure(_dots(reference, values))
    line = {"color": "black", "dash": "dash", "width": 1}
    plot.add_scatter(x=ends, y=ends, mode="lines", line=line, showlegend=False)
    plot.update_layout(
        xaxis_title=_labelled("Reference", unit), yaxis_title=_labelled("Calibrated sensor", unit)
    )
    yield pages.figure(plot, "Sensor against reference in the test period, with the 1:1 line")
    for name in ("temperature", "humidity"):
        if (column := fit.weather.get(name)) is None:
            yield pages.paragraph(f"No input gives the {name}, so residuals are not shown by it.")
            continue
        plot = go.Figure(_dots(fit.test.signals[:, column], values - reference))
        plot.add_hline(y=0, line=line, opacity=1)
        lowest, highest = fit.model.input_ranges[column]
        plot.add_vrect(x0=lowest, x1=highest, fillcolor="#999", opacity=0.2, line_width=0)
        plot.update_layout(
            xaxis_title=_labelled(name.capitalize(), result.input_units[column]),
            yaxis_title=_labelled("Sensor − reference", unit),
        )
        yield pages.figure(plot, f"Test residuals by {name}. The shaded range was fitted", 280)


def _identity(result: Result) -> Markup:
    rows = [
        ("Fit", f"{result.id} ({result.kind})"),
        ("Reference", f"{result.reference} in {result.source}"),
        ("Fitted on", f"{result.train_from} to {result.test_from}"),
        ("Tested on", f"{result.test_from} to {result.test_until}"),
        ("Averaging", f"{result.every_s / 60:g} min"),
    ]
    if result.basis:
        serial = result.basis[0].serial or "not reported"
        rows.insert(1, ("Sensor", f"{result.channel} of {result.station}, serial number {serial}"))
    return pages.table(rows[0], rows[1:])


def _blocks(fit: Fit, result: Result) -> Iterator[Markup]:
    model = result.model
    yield _identity(result)
    if result.warnings:
        yield pages.heading("Warnings")
        yield pages.bullets(result.warnings)
    yield pages.heading("Scores")
    yield pages.paragraph("Judge by the test: it is later data, which the fit has not seen.")
    yield pages.table(SCORE_HEADINGS, score_rows(result))
    yield pages.heading("US EPA sensor targets")
    if result.epa_targets:
        yield pages.table(["Measure", "Test", "Target", "Verdict"], verdict_rows(result))
        yield pages.paragraph(
            "These are for this one sensor, at the averaging above. The targets for agreement"
            " among several units are not assessed."
        )
    else:
        yield pages.paragraph(why_no_targets(result))
    yield pages.heading("Expanded uncertainty at the limit value")
    yield pages.paragraph(uncertainty_text(result))
    yield pages.heading("Range over which it holds")
    unit = f", {symbol(result.unit)}" if result.unit else ""
    inputs = zip(model.inputs, model.input_ranges, model.slopes, strict=True)
    yield pages.table(
        ["Quantity", "From", "To", "Slope of the line"],
        [(f"Reference{unit}", *model.value_range, None)]
        + [(name, *ends, slope) for name, ends, slope in inputs],
    )
    refined = f" A {result.kind} refinement is added, which fades outside these ranges."
    yield pages.paragraph(
        f"The line's intercept is {model.intercept:.6g}.{refined if model.refinement else ''}"
    )
    yield pages.heading("Plots")
    yield from _plots(fit, result)
    if result.cross_validation:
        yield pages.heading("Choice of model")
        yield pages.table(
            ["Model", "RMSE on held-out blocks", "Blocks in which it beat linear"],
            [(each.kind, each.rmse, each.blocks_won) for each in result.cross_validation],
        )
    yield pages.heading("How the data were read")
    yield pages.bullets(result.assumptions)
    yield pages.paragraph("This page records one co-location. It is no accredited certification.")


def write_certificate(path: Path, fit: Fit, result: Result) -> None:
    pages.write_page(path, "Calibration certificate", _blocks(fit, result))
