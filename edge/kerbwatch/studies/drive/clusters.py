"""Groups runs that were driven alike, and picks the one that stands for each group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.studies.cells import Floats
from kerbwatch.studies.drive.modes import Run

MAX_RUNS = 10_000  # the distances between them take 400 MB


@dataclass(frozen=True)
class Cluster:
    runs: list[Run]
    representative: Run
    scores: Floats  # each run on the principal components


def features(runs: Sequence[Run]) -> Floats:
    return np.array([(run.speed_kmh, *run.percent) for run in runs])


def cluster_runs(runs: Sequence[Run], count: int) -> tuple[list[Cluster], list[float]]:
    """Ward's method on the principal components of the standardised speed and four shares.

    Gives the clusters, slowest first, and each component's share of the variance.
    """
    if not max(2, count) <= len(runs) <= MAX_RUNS:
        raise KerbwatchError(
            f"{count} clusters need from {max(2, count)} to {MAX_RUNS:,} runs, not {len(runs):,}"
        )
    values = features(runs)
    spread = values.std(axis=0)
    standard = (values - values.mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf)
    _, weights, axes = np.linalg.svd(standard, full_matrices=False)
    scores = standard @ (axes * np.where(axes[:, :1] < 0, -1, 1)).T
    labels = fcluster(linkage(scores, "ward"), count, "maxclust")
    clusters = []
    for label in np.unique(labels):
        members = [run for run, own in zip(runs, labels, strict=True) if own == label]
        own_scores = scores[labels == label]
        nearest = np.linalg.norm(own_scores - own_scores.mean(axis=0), axis=1).argmin()
        clusters.append(Cluster(members, members[nearest], own_scores))
    clusters.sort(key=lambda cluster: features(cluster.runs)[:, 0].mean())
    return clusters, (weights**2 / ((weights**2).sum() or 1)).tolist()
