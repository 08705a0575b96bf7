import re

import pytest

import fiat_ext
import firedrake_safe
from helpers import ROOT, run_script

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if CODE.search(p.read_text())], ids=lambda p: p.name)
def test_the_code_blocks_of_a_page_run_as_one_script(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join([*CODE.findall(page.read_text()), "print('reached the end')"]))
    assert "reached the end" in run_script(script, directory=tmp_path, own_flags=page.name == "README.md")


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_public_name_is_documented():
    options = (ROOT / "docs" / "guides" / "solvers.md").read_text()
    for package in fiat_ext, firedrake_safe:
        for name in package.__all__:
            thing = getattr(package, name)
            assert f"| `{name}` |" in options if isinstance(thing, dict) else thing.__doc__, name
