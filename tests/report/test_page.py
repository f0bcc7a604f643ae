import base64
import html
import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from msestimate.core.rounding import rounded
from msestimate.report.findings import CheckOutcome, Comparison, Refusal
from msestimate.report.html.page import render
from msestimate.report.terminal import print_findings
from msestimate.report.text.executive_summary import checks_summary

from studies import NO_LIFE, ODD, model, results, run


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.S)).split())


@pytest.fixture(scope="module")
def findings(finished):
    return finished[1]


@pytest.fixture(scope="module")
def page(finished):
    return (finished[0] / "report.html").read_text(encoding="utf-8")


def alone(findings, **changes):
    """With one model and no more figures than a test needs, since each takes a while to draw."""
    model = replace(findings.models[1], **{"checks": (), "observed_rates": (), **changes})
    return replace(findings, models=(model,), comparison=Comparison())


def test_the_sections_come_in_order_and_each_has_its_link(page):
    expected = (
        "data models rates expectancies premiums reserves distributions notes comparison checks priors rerun"
    )
    assert re.findall(r'<section id="(\w+)"', page) == ["warnings", "answers", *expected.split()]
    assert re.findall(r'href="#(\w+)"', page) == expected.split()


def test_the_opening_words_are_for_the_best_model_and_name_the_others_figure(findings, page):
    table = results(findings).xs(("=fifty", "care", "premium", ""), level=[1, 2, 3, 4])
    best, other = (
        rounded(*table.loc[name, ["estimate", "lower", "upper"]]) for name in ("ageing", "constant")
    )
    text = text_of(page)
    assert "These words are for model ageing, which the comparison ranks first." in text
    assert (
        f"The net premium for care is {best.estimate} a year , with a 95% interval of {best.interval}. "
        f"The other model gives {other.estimate}."
    ) in text


def test_a_failed_check_opens_the_report_and_ends_the_terminals_output(findings, capsys):
    outcomes = (CheckOutcome("One", "failed", "Too many die."), CheckOutcome("Two", "passed", "Fine."))
    outcomes += (CheckOutcome("Three", "not run", "Too few."),)
    checked = alone(findings, lives=(), checks=outcomes)
    opening = text_of(render(checked).partition("<nav")[0])
    assert opening.index("Model ageing fails 1 check of fit (One). Too many die.") < opening.index("Answers")
    assert "Of 2 checks of fit, 1 found nothing wrong. 1 more could not be run" in opening
    assert "no warnings" not in opening
    print_findings(checked)
    assert capsys.readouterr().out.endswith(
        "Warning: Model ageing fails 1 check of fit (One). Too many die.\n"
    )
    assert "No check of fit could be made on model ageing" in checks_summary(
        alone(findings, checks=outcomes[2:])
    )
    assert "switched off for model ageing" in checks_summary(alone(findings, checks=None))


def test_the_page_shows_every_number_of_the_results(findings, page):
    text = text_of(page)
    table = results(findings)[["estimate", "lower", "upper"]]
    assert len(table) > 40
    for key, *numbers in table.itertuples():
        shown = rounded(*numbers)
        assert f" {shown.estimate} {shown.interval} " in text, key


def test_the_page_needs_no_other_file(page):
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert not re.search(r"<script|@import|url\(", page)
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    roots = [ElementTree.fromstring(base64.b64decode(image)).tag for image in images]
    assert roots == ["{http://www.w3.org/2000/svg}svg"] * page.count("<img")


def test_names_stay_text(findings, page, capsys):
    assert ODD not in page
    assert f"{ODD} -> dead" in text_of(page)
    print_findings(replace(findings, warnings=(ODD,)))
    assert f"Warning: {ODD}" in capsys.readouterr().out


def test_extrapolation_is_stated_with_the_answers(findings, page):
    answers = text_of(page.partition('<section id="data">')[0])
    share = findings.models[1].lives[0].expectancy["total"].beyond_data
    assert f"{share:.1%} of the life expectancy" in answers
    assert "age 120" in text_of(page)


def test_the_page_holds_what_a_rerun_needs(findings, page):
    assert html.unescape(re.search(r"<pre>(.*)</pre>", page, flags=re.S)[1]) == findings.study_text
    assert f"{findings.sha256['cav.csv']} seed of model constant 1 seed of model ageing 1 " in text_of(page)


def test_refusals_and_warnings_are_shown(findings):
    (life,) = findings.models[1].lives
    no = Refusal("It is infinite.")
    figures = dict.fromkeys(life.valuations[0].npv_figures, no)
    valuation = replace(life.valuations[0], present_value=no, premium=no, npv_plot=no, npv_figures=figures)
    valuation = replace(valuation, results=())
    life = replace(
        life, rates=no, rate_curves={"age": no}, expectancy=no, expectancy_by_age=no, probabilities=no
    )
    life = replace(life, expectancy_by_start={**life.expectancy_by_start, "1": no}, valuations=(valuation,))
    page = render(replace(alone(findings, lives=(life,)), warnings=("Beware.",)))
    text = text_of(page)
    assert text.index("Beware.") < text.index("Answers")
    assert "Life expectancy Refused. It is infinite." in text
    assert "Net premium for care Refused. It is infinite." in text
    assert "no warnings" not in text
    assert page.count("<img") == 1  # the states


def test_a_study_without_lives_answers_with_its_rates(tmp_path):
    text = text_of(render(run(tmp_path, NO_LIFE + model("donor", "~ dage"))))
    answers = text.partition("Observed transitions")[0]
    assert "1 -> 2 0.128 " in answers
    assert "The rates of model donor differ between people" in answers
    assert "3,968.80" in text
