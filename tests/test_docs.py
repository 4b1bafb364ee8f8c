"""The Python examples of the README and the manual run, and the manual's links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("proofs/*.md")),
]


@pytest.mark.parametrize(
    ("page", "prints"),
    [
        ("README.md", "ε = 1 at δ = 1e-06. The privacy unit is one user"),
        ("docs/usage.md", "steps by cell"),
        ("docs/budget.md", "'rho': 0.78"),
        ("docs/estimates.md", "low"),
        ("docs/opendp.md", "trajectory_id"),
        ("docs/evaluation.md", "0."),
    ],
)
@pytest.mark.usefixtures("short_fits")
def test_the_python_examples_run(page, prints, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    exec(compile("\n".join(blocks), page, "exec"), {})
    assert prints in capsys.readouterr().out


def anchors(page):
    """Return the fragments that GitHub makes of the page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|\$.*?\$|`[^`]*`", "x", page.read_text("utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_index_lists_every_page():
    listed = (ROOT / "docs" / "index.rst").read_text("utf-8").split()
    assert {page.stem for page in ROOT.glob("docs/*.md")} <= set(listed)
