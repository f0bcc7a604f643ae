import base64
import html
import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from study.studies import NO_LIFE, QUICK, edited, model, results, run

from msestimate.report.digits import rounded
from msestimate.report.findings import Refusal
from msestimate.report.page import render
from msestimate.report.terminal import print_findings

ODD = "<b>$5 & [bold] $^"  # special to HTML, to Rich and to matplotlib


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.S)).split())


@pytest.fixture(scope="module")
def findings(tmp_path_factory):
    text = re.sub(r"\[models.constant\]\n.*\n", "", QUICK) + model("ageing", "~ age")
    text = edited(text, 'state = "1"', 'state = "1"\nage = 50')
    text = edited(text, 'exact_entry = ["4"]', f'exact_entry = ["4"]\nlabels = {{ 3 = "{ODD}" }}')
    text = (
        text.replace('"3 ->', f'"{ODD} ->').replace('-> 3"', f'-> {ODD}"').replace("3 = 36", f'"{ODD}" = 36')
    )
    return run(tmp_path_factory.mktemp("page"), f'title = "{ODD}"\n{text}')


@pytest.fixture(scope="module")
def page(findings):
    return render(findings)


def test_the_page_shows_every_number_of_the_results(findings, page):
    text = text_of(page)
    table = results(findings)[["estimate", "lower", "upper"]]
    assert len(table) > 40
    for key, *numbers in table.itertuples():
        shown = rounded(*numbers)
        assert f" {shown.estimate} {shown.interval} " in text, key


def test_the_page_needs_no_other_file(page):
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert not re.search(r"<script|@import|url\(", page)
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    roots = [ElementTree.fromstring(base64.b64decode(image)).tag for image in images]
    assert roots == ["{http://www.w3.org/2000/svg}svg"] * 4


def test_names_stay_text(findings, page, capsys):
    assert ODD not in page
    assert f"{ODD} -> 4" in text_of(page)
    print_findings(replace(findings, warnings=(ODD,)))
    assert f"Warning: {ODD}" in capsys.readouterr().out


def test_extrapolation_is_stated_with_the_answers(findings, page):
    answers = text_of(page.partition('<section id="data">')[0])
    share = findings.models[0].lives[0].expectancy["total"].beyond_data
    assert f"{share:.1%} of the life expectancy" in answers
    assert "age 120" in text_of(page)


def test_the_page_holds_what_a_rerun_needs(findings, page):
    assert html.unescape(re.search(r"<pre>(.*)</pre>", page, flags=re.S)[1]) == findings.study_text
    assert f"{findings.sha256['cav.csv']} seed of model ageing 1 " in text_of(page)


def test_refusals_and_warnings_are_shown(findings):
    (found,) = findings.models
    (life,) = found.lives
    no = Refusal("It is infinite.")
    figures = dict.fromkeys(life.valuations[0].npv_figures, no)
    valuation = replace(life.valuations[0], present_value=no, premium=no, npv_plot=no, npv_figures=figures)
    life = replace(life, rates=no, rate_curves={"age": no}, expectancy=no, probabilities=no)
    life = replace(life, expectancy_by_start={**life.expectancy_by_start, "1": no}, valuations=(valuation,))
    page = render(replace(findings, models=(replace(found, lives=(life,)),), warnings=("Beware.",)))
    text = text_of(page)
    assert text.index("Beware.") < text.index("Answers")
    assert "Life expectancy Refused. It is infinite." in text
    assert "Net premium for care Refused. It is infinite." in text
    assert "no warnings" not in text
    assert "<img" not in page


def test_a_study_without_lives_answers_with_its_rates(tmp_path):
    text = text_of(render(run(tmp_path, NO_LIFE + model("donor", "~ dage"))))
    answers = text.partition("Observed moves")[0]
    assert "1 -> 2 0.128 " in answers
    assert "The rates of model donor differ between people" in answers
    assert "3,968.80" in text
