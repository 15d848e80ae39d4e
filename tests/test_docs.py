"""The manual's links, anchors and pictures exist, and every page can be reached from its index."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INDEX = ROOT / "docs/README.md"
MANUAL = {page.resolve() for page in ROOT.glob("docs/**/*.md")}
HARDWARE = set(ROOT.glob("hw/*.md"))
PAGES = sorted({ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL, *HARDWARE})
MAX_PICTURE_BYTES = 200_000


def prose(page):
    """The page without its code blocks, where a comment would look like a heading."""
    return re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))


def links(page):
    """The file and the anchor of each link or picture that stays within the project."""
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        yield (page.parent / target).resolve() if target else page, anchor


def targets(*pages):
    return {target for page in pages for target, _ in links(page)}


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_links_lead_somewhere():
    broken = [
        f"{page.relative_to(ROOT)}: {target}"
        for page in PAGES
        for target, _ in links(page)
        if not target.exists()
    ]
    assert broken == []


def test_each_anchor_names_exactly_one_heading():
    broken = [
        f"{page.relative_to(ROOT)}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if anchor and target.exists() and anchors(target).count(anchor) != 1
    ]
    assert broken == []


def test_every_page_can_be_reached_from_the_index():
    hardware_index = ROOT / "hw/README.md"
    assert INDEX in targets(ROOT / "README.md")
    assert {*MANUAL, hardware_index} - targets(INDEX) == {INDEX}
    assert HARDWARE - targets(hardware_index) == {hardware_index}


def test_every_picture_is_shown_and_small():
    pictures = set(ROOT.glob("docs/images/*"))
    assert pictures
    assert pictures - targets(*PAGES) == set()
    assert [each.name for each in pictures if each.stat().st_size > MAX_PICTURE_BYTES] == []
