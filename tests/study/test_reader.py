import pytest

from msestimate.study.check import read_study
from msestimate.study.errors import StudyError

from studies import EXAMPLE, QUICK, edited, write


def test_the_example_is_read_as_printed(tmp_path):
    study = read_study(write(tmp_path, EXAMPLE))
    constant = study.models["constant"]
    assert (constant.method, constant.options, study.title) == ("bayes", {"seed": 1}, "study")
    assert constant.model.states == ("1", "2", "3", "4")
    assert constant.data.summary()["exact entries"] == 251
    assert study.contracts["care"].terms["annuity"] == {"2": 6000, "3": 36000}


def test_a_file_from_a_windows_editor_is_read(tmp_path):
    path = write(tmp_path, "")
    path.write_bytes(f'title = "Pflegefälle"\n{QUICK}'.replace("\n", "\r\n").encode("utf-8-sig"))
    assert read_study(path).title == "Pflegefälle"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[fit]", "[fit", r"not valid TOML.*line 12"),
        ("[fit]", "[fits]", r"no key 'fits'. Did you mean 'fit'"),
        ("[fit]", "[[fit]]", r"\[fit\]: This must be a table"),
        ('file = "cav.csv"', "", r"\[data\]: The key 'file' is missing"),
        ('"cav.csv"', '"cab.csv"', r"\[data\]: Cannot read .*cab.csv"),
        ('"panel"', '"count"', r"\[data\]: `kind` cannot be .count.. Did you mean 'counts'"),
        ("subject =", "subjet =", r"\[data\]: .*Did you mean 'subject'"),
        ('"PTNUM"', '"PTNUN"', r"\[data\]: .*Did you mean 'PTNUM'"),
        ("[models.constant]", "[models]", r"\[models\]: Each entry needs a heading"),
        ("[models.constant]", '[models."../up"]', r"not a safe file name"),
        ("[models.constant]", '[models.A]\ntransitions = ["1 -> 2"]\n[models.a]', r"would share a file"),
        ('"1 -> 2"', '"1 - 2"', r"\[models.constant\]: '1 - 2' is not a transition"),
        ('method = "mle"', 'method = "ml"', r"\[fit\]: .*Did you mean 'mle'"),
        ("seed = 1", "chains = 2", r'\[fit\]: `chains` applies only to method = "bayes"'),
        ("seed = 1", "seed = 1.5", r"\[fit\]: `seed` must be a whole number, not 1.5"),
        ('state = "1"', "", r"\[lives.new_patient\]: The key 'state' is missing"),
        ('state = "1"', 'state = "1"\nage = "50"', r'`age` must be a number or a list, not "50"'),
        ('state = "1"', 'state = "1"\nhorizon = -1', r"`horizon` must be a positive number"),
        ("interest = 0.03", "interest = true", r"\[contracts.care\]: `interest` must be a number"),
        ("interest = 0.03", "interest = nan", r"`interest` must be finite"),
        ("interest = 0.03", "", r"\[contracts.care\]: .*interest"),
        ("interest = 0.03", "interest = { 0 = 0.03, 2.5 = 0.02 }", r"A key with a dot needs quotes"),
        ("interest = 0.03", 'interest = { 0 = 0.03, "0.0" = 0.02 }', r"names one year twice"),
        ("2 = 6000", '2 = "6000"', r'A value in `annuity` must be a number or a table, not "6000"'),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(StudyError, match=message):
        read_study(write(tmp_path, edited(QUICK, old, new)))
