"""The manual's code runs and prints what is shown, and its reference is complete."""

import matplotlib.pyplot as plt
import pages
import pytest

PAGES = [pages.ROOT / "README.md", *sorted(pages.ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if b"```python" in page.read_bytes()], ids=lambda p: p.name
)
def test_the_code_of_a_page(page, tmp_path):
    plt.switch_backend("agg")
    try:
        pages.check(page, tmp_path)
    finally:
        plt.close("all")


def test_stale_output_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\na = 6\n```\n\n```python\nprint(7 * a)\n```\n\n```output\n41\n```\n")
    with pytest.raises(AssertionError, match=r"- 41\n\+ 42"):
        pages.check(page, tmp_path)
    pages.update(page, tmp_path)
    assert page.read_text().endswith("```output\n42\n```\n")
