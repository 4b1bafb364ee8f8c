import json
import math
import re
from xml.etree import ElementTree

import attrs
import pytest

from dptraj_opendp import InvalidArgument
from dptraj_opendp.audit import Check, Report, Witness, assert_no_violation, write_reports
from dptraj_opendp.audit.reports.formats import to_json, to_junit
from dptraj_opendp.audit.reports.page import to_html
from dptraj_opendp.cli import main
from dptraj_opendp.cli.audit import _row

GAME = Check(
    name="paper: composed synopsis",
    kind="game",
    quantity="epsilon",
    claimed=1.0,
    lower_bound=0.9,
    alpha=1e-7,
    trials=1000,
    detectable=1.1,
    power="Could have seen a little.",
    witness=Witness(("<script>", "b & c"), "x < 3"),
    passed=True,
    trade_off=((0.0, 1.0), (0.3, 0.4), (1.0, 0.0)),
)
LEAK = attrs.evolve(
    GAME, name="replay", kind="replay", lower_bound=math.inf, passed=False, trade_off=()
)
REPORT = Report(
    subject="a test",
    quantity="epsilon",
    claimed=1,
    lower_bound=0.9,
    alpha=1e-6,
    checks=(GAME, LEAK),
)


def test_json_is_strict_and_has_the_promised_keys():
    document = json.loads(to_json(REPORT), parse_constant=pytest.fail)
    promised = {"claimed_epsilon": 1, "epsilon_lower_bound": 0.9, "alpha": 1e-6, "passed": False}
    assert promised.items() <= document.items()
    assert [(check["verdict"], check["lower_bound"]) for check in document["checks"]] == [
        ("no violation found", 0.9),
        ("violation", None),
    ]


def test_json_never_calls_a_rho_an_epsilon():
    document = json.loads(to_json(attrs.evolve(REPORT, quantity="rho")))
    assert (document["claimed_epsilon"], document["epsilon_lower_bound"]) == (None, None)
    assert (document["claimed_rho"], document["rho_lower_bound"]) == (1, 0.9)


def test_junit_has_a_case_for_each_check_and_a_failure_for_each_violation():
    root = ElementTree.fromstring(to_junit(REPORT))
    assert [case.find("failure") is not None for case in root.iter("testcase")] == [False, True]
    assert (root.get("tests"), root.get("failures")) == ("2", "1")


def test_a_game_that_was_too_short_is_skipped_and_not_passed():
    report = attrs.evolve(REPORT, checks=(GAME, attrs.evolve(GAME, detectable=math.inf), LEAK))
    root = ElementTree.fromstring(to_junit(report))
    assert [case[0].tag for case in root.iter("testcase")] == ["system-out", "skipped", "failure"]
    assert (root.get("tests"), root.get("skipped"), root.get("failures")) == ("3", "1", "1")
    assert to_html(report).count("too short to tell") == 1


@pytest.mark.parametrize(
    ("render", "delta", "warning"),
    [
        (str, "δ = 1e-09", "NOT private"),
        (to_html, "δ = 1e-09", "NOT private"),
        (to_json, '"delta": 1e-09', '"private": false'),
        (to_junit, 'name="delta" value="1e-09"', "NOT private"),
    ],
)
def test_every_form_shows_delta_and_that_real_data_was_read(render, delta, warning):
    for shown, change in ((delta, {"delta": 1e-9}), (warning, {"private": False})):
        assert shown in render(attrs.evolve(REPORT, **change))
        assert shown not in render(REPORT)


def test_a_report_without_a_game_speaks_of_none():
    for render in (str, to_html):
        assert "composed synopsis" in render(REPORT)
        assert "composed synopsis" not in render(attrs.evolve(REPORT, checks=(LEAK,)))


def test_the_page_is_self_contained_escaped_and_draws_both_curves():
    page = to_html(REPORT)
    assert not re.search(r"<script|src=|href=|url\(|https?:", page)
    assert 'class="measured" points="0.0,0.0 60.0,120.0 200.0,200.0"' in page
    corner = 200 / (1 + math.e)
    assert f"{corner:.1f},{200 - corner:.1f}" in re.search('"forbidden" points="(.*?)"', page)[1]


def test_one_report_is_written_as_it_is(tmp_path):
    write_reports(REPORT, json=tmp_path / "a")
    assert (tmp_path / "a").read_text("utf-8") == to_json(REPORT)


def test_several_results_are_written_together_and_any_text_is_safe(tmp_path):
    files = {kind: tmp_path / kind for kind in ("json", "junit", "html")}
    odd = attrs.evolve(GAME, name="\0\x1b\udc80<b>", suspicious=True)
    write_reports(odd, attrs.evolve(REPORT, private=False), **files)
    document = json.loads(files["json"].read_text("utf-8"), parse_constant=pytest.fail)
    assert (len(document["checks"]), document["alpha"]) == (3, pytest.approx(1.1e-6))
    assert (document["claimed_epsilon"], document["private"]) == (None, False)
    case = next(ElementTree.parse(files["junit"]).iter("testcase"))
    assert case.get("name") == r"\x00\x1b\udc80<b>"
    page = files["html"].read_text("utf-8")
    assert ("leans toward a violation" in page, "nan" in page) == (True, False)


def test_reports_need_results_and_a_place(tmp_path):
    for results, files in (([GAME], {}), (["a"], {"json": tmp_path / "a"})):
        with pytest.raises(InvalidArgument, match="give write_reports"):
            write_reports(*results, **files)
    with pytest.raises(InvalidArgument, match="folder"):
        write_reports(GAME, json=tmp_path / "a", html=tmp_path / "missing" / "b")
    assert not list(tmp_path.iterdir())


def test_a_report_with_a_violation_fails_a_test():
    assert_no_violation(attrs.evolve(REPORT, checks=(GAME,)))
    with pytest.raises(AssertionError, match="replay: violation"):
        assert_no_violation(REPORT)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--epsilon 0", "epsilon"),
        ("--epsilon nan", "epsilon"),
        ("--epsilon 1e9", "epsilon"),
        ("--epsilon 1 --rho 1", "one way"),
        ("--alpha 1", "alpha"),
        ("--trials 5", "trials"),
        ("--order 0", "order"),
        ("--method other", "--method"),
        ("--max-trips-per-user 0", "max_trips_per_user"),
        ("--json missing/audit.json", "folder"),
        ("--json same --html same", "another output"),
    ],
)
def test_misuse_ends_in_one_line_and_status_2(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as stop:
        main(["audit", *arguments.split()])
    output, error = capsys.readouterr()
    assert (stop.value.code, output, error.count("\n")) == (2, "", 1)
    assert cause in error


def test_long_names_and_large_figures_keep_the_terminals_columns():
    check = REPORT.checks[0]
    long = attrs.evolve(check, name="a long name " * 8, claimed=1e12, lower_bound=922_450_006_349)
    usual, (first, rest) = _row(check), _row(long).splitlines()
    assert len(first) == len(usual)
    assert f"{first[:60]} {rest}".split() == long.name.split()
