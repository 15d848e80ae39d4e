"""Runs, their means and their clusters as tables, JSON and plots."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files import pages
from kerbwatch.studies.drive.clusters import Cluster, cluster_runs, features
from kerbwatch.studies.drive.modes import MODES, Run
from kerbwatch.studies.results import Results, ResultTable, chart

STUDY_CLUSTERS = 4
_RUNS_PER_CLUSTER = 2
_PLOTTED_TRACES = 6
_SHARES = [f"{mode}_percent" for mode in MODES]
_MEANS = ["speed_overall_kmh", *_SHARES]
_RUN_KEYS = [
    "run",
    "route",
    "minutes",
    "distance_km",
    "speed_overall_kmh",
    "speed_moving_kmh",
    *_SHARES,
]


def drive_results(
    runs: Sequence[Run], count: int | None, left_out: Collection[str], notes: list[str]
) -> Results:
    means, correlations = _means(runs), _correlations(runs)
    document: dict[str, Any] = {**means, "correlation_with_speed": correlations}
    summary: list[Sequence[object]] = [("mean", *means.values())]
    if len(runs) > 2:
        summary.append(("correlation with speed", None, *correlations.values()))
    title = f"Over {len(runs):,} runs" if len(runs) > 1 else "Shares of the time"
    tables = [ResultTable("means", title, ["figure", *_MEANS], summary)]

    for name in set(left_out) - {label for run in runs for label in (run.name, run.route)}:
        raise KerbwatchError(f"--leave-out {name}: no run or route has that name")
    kept = [run for run in runs if run.name not in left_out and run.route not in left_out]
    clusters: list[Cluster] = []
    if count or len(kept) >= STUDY_CLUSTERS * _RUNS_PER_CLUSTER:
        clusters, document["variance_by_component"] = cluster_runs(kept, count or STUDY_CLUSTERS)
        notes.append(
            f"{len(kept):,} of {len(runs):,} runs are clustered (--clusters, --leave-out)."
        )
        rows = [
            (number, len(each.runs), each.representative.name, *_means(each.runs).values())
            for number, each in enumerate(clusters, 1)
        ]
        headings = ["cluster", "runs", "representative", *_MEANS]
        tables.append(ResultTable("clusters", "Clusters, slowest first", headings, rows))
    document["clusters"] = [
        {"representative": each.representative.name, "runs": [run.name for run in each.runs]}
        | _means(each.runs)
        for each in clusters
    ]
    numbers = {id(run): number for number, each in enumerate(clusters, 1) for run in each.runs}
    lines = [
        (
            r.name,
            r.route,
            r.minutes,
            r.distance_km,
            r.speed_kmh,
            r.moving_kmh,
            *r.percent,
            numbers.get(id(r)),
        )
        for r in runs
    ]
    keys = [*_RUN_KEYS, "cluster"]
    document["runs"] = [dict(zip(keys, line, strict=True)) for line in lines]
    tables.append(ResultTable("runs", "By run", keys, lines, printed=len(runs) <= 20))
    return Results(
        "Driving modes", document, tables, notes, lambda: _figures(runs, clusters), "runs"
    )


def _means(runs: Sequence[Run]) -> dict[str, float]:
    return dict(zip(_MEANS, features(runs).mean(axis=0).tolist(), strict=True))


def _correlations(runs: Sequence[Run]) -> dict[str, float | None]:
    speeds, *shares = features(runs).T
    varied = len(runs) > 2 and np.ptp(speeds) > 1e-9
    return {
        mode: float(np.corrcoef(speeds, share)[0, 1]) if varied and np.ptp(share) > 1e-9 else None
        for mode, share in zip(MODES, shares, strict=True)
    }


def _figures(runs: Sequence[Run], clusters: Sequence[Cluster]) -> Iterable[Markup]:
    by_speed = sorted(runs, key=lambda run: run.speed_kmh)[:: len(runs) // 200 + 1]
    shares = {mode: [run.percent[at] for run in by_speed] for at, mode in enumerate(MODES)}
    names = [run.name for run in by_speed]
    yield chart("Modes by run, slowest first", names, shares, ("Run", "% of the time"), bars=True)
    if clusters:
        yield _scatter(clusters)
    for run in ([cluster.representative for cluster in clusters] or runs)[:_PLOTTED_TRACES]:
        if trace := run.trace:
            every = len(trace.seconds) // 20_000 + 1
            minutes = ((trace.seconds[::every] - trace.seconds[0]) / 60).tolist()
            speeds = {"speed": trace.speeds_kmh[::every].tolist()}
            yield chart(f"Speed in {run.name}", minutes, speeds, ("Minutes", "km/h"))


def _scatter(clusters: Sequence[Cluster]) -> Markup:
    from plotly import graph_objects as go

    plot = go.Figure()
    for number, cluster in enumerate(clusters, 1):
        sizes = [16 if run is cluster.representative else 7 for run in cluster.runs]
        plot.add_scatter(
            x=cluster.scores[:, 0],
            y=cluster.scores[:, 1],
            mode="markers",
            name=f"cluster {number}",
            marker={"size": sizes},
            text=[pages.plot_text(run.name) for run in cluster.runs],
        )
    plot.update_layout(xaxis_title="First component", yaxis_title="Second component")
    return pages.figure(plot, "Runs by principal component; representatives are large")
