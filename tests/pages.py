"""Runs the code of a manual page. An `output` block shows what the block before it prints.

python tests/pages.py README.md             check the page
python tests/pages.py --update README.md    rewrite its output, and keep its pictures in docs/
"""

import argparse
import contextlib
import difflib
import io
import os
import re
import shutil
import sys
import tempfile
import types
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```$(?:\s+^```output\n(?P<shown>.*?)^```$)?", re.M | re.S
)


def run(page, directory):
    """Runs the blocks in order, in `directory`. Returns each one's match, and what it printed."""
    text = page.read_text(encoding="utf-8")
    # A real module, so that the page's functions can be pickled.
    module = sys.modules["page"] = types.ModuleType("page")
    results, home = [], Path.cwd()
    os.chdir(directory)
    try:
        for block in BLOCK.finditer(text):
            padding = "\n" * text.count("\n", 0, block.start("code"))  # for true line numbers
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(padding + block["code"], str(page), "exec"), vars(module))
            results.append((block, printed.getvalue()))
    finally:
        os.chdir(home)
        del sys.modules["page"]
    return results


def words(output):
    """All but the counts of starts, which rounding can change from one processor to another."""
    return re.sub(r"\d+\s+starts", "N starts", output).split()


def check(page, directory):
    for block, printed in run(page, directory):
        if block["shown"] is not None and words(block["shown"]) != words(printed):
            lines = difflib.ndiff(block["shown"].splitlines(), printed.splitlines())
            raise AssertionError(
                f"{page.name} shows (-) other output than its code prints (+). If the code is "
                f"right, run: python tests/pages.py --update {page}\n" + "\n".join(lines)
            )


def update(page, directory):
    text = page.read_text(encoding="utf-8")
    for block, printed in reversed(run(page, directory)):
        if block["shown"] is not None:
            text = text[: block.start("shown")] + printed + text[block.end("shown") :]
    page.write_text(text, encoding="utf-8")
    for picture in Path(directory).glob("*.png"):
        shutil.copy(picture, ROOT / "docs")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--update", action="store_true")
    parser.add_argument("pages", nargs="+", type=Path)
    arguments = parser.parse_args()
    for page in arguments.pages:
        with tempfile.TemporaryDirectory() as directory:
            (update if arguments.update else check)(page.resolve(), directory)
