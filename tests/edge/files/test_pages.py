import plotly.graph_objects as go
import pytest
from playwright.sync_api import expect

from kerbwatch.files import pages

pytestmark = pytest.mark.slow


HOSTILE = "</script><b>bold</b> & co"


def test_a_page_draws_offline_and_keeps_text_as_text(tmp_path, page):
    plot = go.Figure(go.Bar(x=[pages.plot_text(HOSTILE)], y=[3]))
    blocks = [pages.table([HOSTILE, "t"], [[HOSTILE, 12345.6]]), pages.figure(plot, HOSTILE)]
    pages.write_page(tmp_path / "page.html", HOSTILE, blocks)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "page.html").as_uri())
    expect(page.locator("g.xtick")).to_have_text(HOSTILE)
    expect(page.locator("td")).to_have_text([HOSTILE, "12,346"])
    assert (page.title(), page.locator("b").count()) == (HOSTILE, 0)
    assert requests == [page.url]
