"""Every trusted file has a fresh proof, nothing else has one, and nothing patches trusted code."""

import ast
import importlib
import re
import subprocess
import sys

import pytest

import dptraj_opendp
from dptraj_opendp.synopsis.provenance import TRUSTED_FOLDERS
from proofs.checks.patches import changed_by_importing, patches
from proofs.checks.restamp import (
    PACKAGE,
    ROOT,
    read_proofs,
    read_sources,
    restamped,
    stale,
    stamp,
    subjects,
)

PROOFS, SOURCES = read_proofs(), read_sources()
TRUSTED = [file for file in SOURCES if file.partition("/")[0] in TRUSTED_FOLDERS]
WITH_CODE = sorted(file for file in TRUSTED if stamp(SOURCES[file]) != stamp(""))

MAY_PATCH = {
    # They swap the noise and the sizes of shards while an audit runs, and put them back.
    "audit/tool/interceptor.py",
    "audit/attacks/replays/substitutes.py",
    # It adds two methods to OpenDP's `Query`, and replaces nothing.
    "releases/context.py",
    # It puts other streams in the place of `sys.stdout` and `sys.stderr`.
    "cli/streams.py",
}


def module(file):
    return f"{PACKAGE}/{file}".removesuffix(".py").removesuffix("/__init__").replace("/", ".")


@pytest.mark.parametrize("name", PROOFS)
def test_the_proof_is_about_todays_code(name):
    changes = ", ".join(stale(PROOFS[name], SOURCES))
    assert not changes, f"reread {name} against {changes}; then `python -m proofs.checks.restamp`"


def test_each_trusted_file_has_one_proof_and_no_other_file_has_any():
    assert sorted(file for proof in PROOFS.values() for file in subjects(proof)) == WITH_CODE


def test_the_reading_order_is_the_whole_trusted_list():
    page = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    order = page.partition("## Trusted code")[2].partition("\n## ")[0]
    assert sorted(re.findall(rf"\]\({PACKAGE}/([^)]+\.py)\)", order)) == WITH_CODE


@pytest.mark.parametrize("file", TRUSTED)
def test_a_trusted_file_imports_only_its_own_folder_and_the_core(file):
    """The import contract says this too, but passes over the package's root and type hints."""
    allowed = rf"{PACKAGE}\.(core|{file.partition('/')[0]})\b|(?!{PACKAGE}|\.)"
    for node in ast.walk(ast.parse(SOURCES[file])):
        if isinstance(node, ast.ImportFrom):
            assert re.match(allowed, "." * node.level + (node.module or ""))
        elif isinstance(node, ast.Import):
            assert all(re.match(allowed, alias.name) for alias in node.names)


def test_only_trusted_code_builds_a_step_with_a_map_of_its_own():
    """The auditor builds some in order to attack them."""
    builders = r"\b(make_user_\w+|(?<![.\w])(?<!def )(transformation|measurement))\("
    found = [file for file, text in SOURCES.items() if re.search(builders, text)]
    assert "core/plugins.py" in found
    assert [file for file in found if file not in TRUSTED and not file.startswith("audit/")] == []


def test_the_package_exports_the_constructors_that_were_proved():
    makers = [name for name in dptraj_opendp.__all__ if name.startswith(("make_", "then_"))]
    homes = {name: getattr(dptraj_opendp, name).__module__ for name in makers}
    outside = {name[5:] for name, home in homes.items() if home not in map(module, TRUSTED)}
    assert outside == {"dptraj", "synopsis"}  # These two only hand a planner to the core.


def test_no_module_writes_into_another():
    assert {file for file, text in SOURCES.items() if patches(text)} == MAY_PATCH


def test_importing_the_whole_package_changes_nothing_trusted():
    everything = [module(file) for file in SOURCES if file != "__main__.py"]
    program = (
        "import importlib; from proofs.checks.patches import changed_by_importing as changed; "
        f"print(changed({[*map(module, TRUSTED)]}, "
        f"lambda: [importlib.import_module(name) for name in {everything}]))"
    )
    run = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, check=True)
    assert run.stdout.strip() == b"[]"


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        ("core.measurements.noise", "draw"),
        ("core.measurements.noise", "len"),
        ("core.measurements.executor.Execution", "answer"),
        ("core.queries.maps.EndMap", "count"),
    ],
)
def test_a_patch_at_run_time_is_noticed(owner, name, monkeypatch):
    def patch():
        monkeypatch.setattr(f"{PACKAGE}.{owner}.{name}", print, raising=False)

    assert changed_by_importing(map(module, TRUSTED), patch) == [f"{PACKAGE}.{owner}.{name}"]


def test_a_change_inside_a_function_or_a_table_is_noticed(monkeypatch):
    noise = importlib.import_module(f"{PACKAGE}.core.measurements.noise")
    queries = importlib.import_module(f"{PACKAGE}.core.queries")

    def patch():
        monkeypatch.setattr(noise.draw, "__code__", (lambda sampler, counts: counts).__code__)
        monkeypatch.setitem(queries.KINDS, "mine", object)

    found = changed_by_importing([noise.__name__, queries.__name__], patch)
    assert [name.rpartition(".")[2] for name in found] == ["draw", "KINDS"]


IMPORTS = "import sys\nimport numpy as np\nfrom p import noise, draw, Filter, KINDS\n"


@pytest.mark.parametrize(
    "code",
    [
        "noise.draw = fake",
        "del noise.draw",
        "import p.noise\np.noise.draw = fake",
        "setattr(noise, 'draw', fake)",
        "vars(noise).update(draw=fake)",
        "noise.__dict__.update(draw=fake)",
        "anything.__globals__['draw'] = fake",
        "KINDS.clear()",
        "KINDS['mine'] = fake",
        "exec('noise.draw = fake')",
        "alias = Filter\nalias.ask = fake",
        "np.add = fake",
        "sys.modules['numpy'] = fake",
        "def later():\n    from p import core\n    core.scale = fake",
        "def later():\n    found = sys.modules[x]\n    found.draw = fake",
        "def later(): __import__(x).draw = fake",
        "from unittest import mock\ndef later(): mock.patch('x.draw').start()",
    ],
)
def test_a_way_to_write_into_another_module_is_noticed(code):
    assert patches(IMPORTS + code)


@pytest.mark.parametrize(
    "code",
    [
        "def reads(): return noise.draw(np.add(1, 2)), KINDS['a'], sys.modules.get(x)",
        "table = np.zeros(2)\ntable[0] = 1\ntable.sort()",
    ],
)
def test_reading_is_no_patch(code):
    assert patches(IMPORTS + code) == []


SAMPLE = """
from math import floor
def step(x: int, *, width=1) -> str:
    "Some words."
    return f"{floor(x)!r:>{width}} ε {x:g}" f"{[y for y in (x, -0.0) if y]}"
"""
PROOF = restamped(f"**Proves** [it](../{PACKAGE}/a.py).\n\nSome words.\n", {"a.py": SAMPLE})


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("Some words.", "Other words.", False),
        ("def step(x: int, ", "# A comment.\ndef step(\n    x: int,\n    ", False),
        ("width=1", "width=2", True),
        ("-0.0", "0.0", True),
        ("from math", "from elsewhere", True),
        ("\ndef", "\nfloor = int\ndef", True),
    ],
)
def test_a_stamp_changes_with_the_code_and_not_with_its_words(old, new, matters):
    assert old in SAMPLE
    assert stale(PROOF, {"a.py": SAMPLE.replace(old, new)}) == ["a.py"] * matters


def test_a_stamp_is_the_same_on_every_python():
    assert stamp(SAMPLE) == "80b76d9db191"


def test_shadowing_the_real_draw_makes_the_proof_of_the_noise_stale():
    file = "core/measurements/noise.py"
    assert stale(PROOFS["noise.md"], SOURCES | {file: SOURCES[file] + "from x import draw"}) == [
        file
    ]
