"""The manual's code runs and prints what is shown, and its reference is complete."""

import dataclasses
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pages
import pytest
from scipy import special

import manyfit as mf

PAGES = [pages.ROOT / "README.md", *sorted(pages.ROOT.glob("docs/*.md"))]
REFERENCE = (pages.ROOT / "docs/reference.md").read_text(encoding="utf-8")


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


def section(heading):
    return REFERENCE.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def listed(heading):
    """The names in the first column of a section's tables."""
    cells = re.findall(r"^\|([^|]*)", section(heading), re.M)
    return set(re.findall(r"`(\w+)[`(]", " ".join(cells)))


def test_the_reference_lists_every_argument():
    entries = (mf.fit, mf.fit_many, mf.least_squares)
    assert listed("Arguments") == {
        name for f in entries for name in inspect.signature(f).parameters
    }


def test_the_reference_lists_every_attribute_and_status():
    def public(names):
        return {name for name in names if not name.startswith("_")}

    assert listed("Fit") == public([*dir(mf.Fit), *(f.name for f in dataclasses.fields(mf.Fit))])
    assert listed("Fits") == public(dir(mf.fit_many("a*x", [1, 2], [[1, 2]])))
    codes = re.findall(r"^\| `(\w+)` \| (\d+)", section("Status"), re.M)
    assert codes == [(status.name, str(status.value)) for status in mf.Status]


@pytest.mark.parametrize(("module", "page"), [(mf, "reference.md"), (mf.nag, "nag.md")])
def test_nothing_is_public_that_the_manual_does_not_name(module, page):
    public = {name for name in dir(module) if not name.startswith("_")}
    assert public == set(module.__all__)
    text = (pages.ROOT / "docs" / page).read_text(encoding="utf-8")
    assert public <= set(re.findall(r"`(?:nag\.)?(\w+)", text))


def test_the_functions_of_formulas_are_those_of_numpy_and_scipy():
    rows = section("Formulas").split("| Powers |")[1].split("| Constants |")[0]
    names, x = re.findall(r"`(\w+)`", rows), np.array([-1.7, -0.3, 0.6, 2.5])
    assert len(names) > 30
    for name in names:
        spelling = re.sub("^a(?=sin|cos|tan)", "arc", name).replace("pow", "power")
        if name in ("2j", "complex", "lambertw", "polygamma", "spherical_jn", "yn", "kn"):
            continue  # these take a whole order, or are complex: see test_special
        function = getattr(np, spelling, None) or getattr(special, name)
        count = getattr(function, "nin", 1)
        model = mf.Model(f"a * {name}({', '.join(['x', '3'][:count])})")
        with np.errstate(invalid="ignore"):
            np.testing.assert_allclose(model(x, 1), function(*[x, 3][:count]), 1e-13, err_msg=name)
