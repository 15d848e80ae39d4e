from kerbwatch.server.estimates import Job
from kerbwatch.studies.estimates import estimate
from tests.support.edge import START, StoredEdge
from tests.support.roadside import SITE, store_hours


def test_estimates_name_the_channel_that_they_are_of(tmp_path):
    stored = StoredEdge(tmp_path, stations={"a": SITE})
    store_hours(stored, 60)
    found = estimate(Job(stored.config.data_dir, "a", stored.config.site("a"), START + 60 * 3600))
    [comparison], [share] = found.comparisons, found.shares
    assert (comparison.channel, comparison.label, comparison.unit) == ("no2_ppb", "NO₂", "ppb")
    assert (share.channel, share.label) == ("no2_ppb", "NO₂")
    assert None not in comparison.measured[:24]
