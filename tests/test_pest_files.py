"""Templates and instruction files make the round trip, and damaged files get a clear error."""

import re
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pest_cases import load, small

import sktorch
from sktorch._interfaces.pest.instructions import Instructions
from sktorch._interfaces.pest.matrices import read_matrix
from sktorch._interfaces.pest.templates import Templates, written

FLOATS = st.floats(-1e300, 1e300) | st.floats(-1e4, 1e4) | st.sampled_from([9.9999999, -0.0999999])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pest")


@settings(max_examples=400)
@given(FLOATS, st.integers(3, 30))
def test_no_usual_spelling_that_fits_is_nearer(value, width):
    (text,) = written(np.array([value]), np.array([width]))
    rivals = [f"{value:#.{n}{kind}}" for n in range(17) for kind in "ef"]
    errors = [abs(float(r) - value) for r in rivals if len(r) <= width]
    if not text:
        assert min(errors, default=np.inf) > abs(value) / 3
        return
    assert len(text) <= width and "." in text
    assert abs(float(text) - value) <= min(errors, default=np.inf) + 2e-16 * abs(value)
    assert width < 24 or float(text) == value


def test_narrow_fields():
    values, widths = np.array([0.123456, -1.23456e-7, 123456.0, 1e5, np.inf]), [5, 9, 6, 3, 20]
    assert written(values, np.array(widths)) == [".1235", "-1.235e-7", "1.23e5", "", ""]
    assert written(values[2:4], np.array([6, 3]), point=False) == ["123456", "1e5"]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(10, 26), st.text("a %{}\né", max_size=5))))
def test_a_template_keeps_its_text_and_writes_a_parameter_the_same_everywhere(folder, fields):
    values, names = np.array([np.pi, -np.e * 1e-7, 1e9 / 7]), np.array(["a", "b", "c"])
    body = "".join(f"{text}#{names[k].upper():^{width - 2}}#" for k, width, text in fields)
    (folder / "t.tpl").write_bytes(f"ptf #\n{body}".replace("\n", "\r\n").encode())
    filled = Templates([folder / "t.tpl"], names, True).filled(values)[0].decode()
    assert len(filled) == len(body) and re.sub("#.*?#", "", body) == "".join(
        char
        for char, mask in zip(filled, re.sub("#.*?#", lambda m: "#" * len(m[0]), body), strict=True)
        if mask != "#"
    )
    seen = {}
    for (k, _, _), place in zip(fields, re.finditer("#.*?#", body), strict=True):
        text = filled[slice(*place.span())].strip()
        narrowest = min(width for other, width, _ in fields if other == k)
        assert seen.setdefault(k, text) == text
        assert len(Decimal(text).as_tuple().digits) >= min(narrowest - 5, 17)
        assert float(text) == pytest.approx(values[k], rel=max(10.0 ** (6 - narrowest), 1e-16))


#: A line of output about a number, and the instructions that read it.
WAYS = [
    ("  {}", "l1 !{}!"),
    ("1 2\t{} 4", "l1 w w !{}!"),
    ("  a b {}", "l1 w w w !{}!"),
    ("1,2,{},4", "l1 ~,~ ~,~ !{}! ~,~"),
    ("1,2,{}", "l1 w w !{}!"),
    ("x 7 {}", "l1 !dum! !DUM! !{}!"),
    ("999{:>24}999", "l1 [{}]4:27"),
    ("99 {:>24} 99", "l1 ({})20:26"),
    ("99 {:<24} 99", "l1 ({})5:5"),
    ("12345{}", "l1 t5 !{}!"),
    ("skip\nflow\nflow in a = {}m3", "~flow~ ~in a~ ~=~ !{}! ~m3~"),
    ("skip\nskip\nHEAD={};", "L2\n~head~\n& ~=~!{}!~;~"),
]
SPELLINGS = [repr, "{:.16E}".format, lambda x: f"{x:.16E}".replace("E", "D")]


@given(st.lists(st.tuples(st.sampled_from(WAYS), st.sampled_from(SPELLINGS), FLOATS), min_size=1))
def test_every_instruction_reads_what_was_written(folder, rows):
    lines = "\n".join(line.format(spell(value)) for (line, _), spell, value in rows).split("\n")
    steps = [way.format(f"Y{k}") for k, ((_, way), _, _) in enumerate(rows)]
    (folder / "i.ins").write_text("\n".join(["PIF ~", *steps]))
    found = np.full(len(rows), np.nan)
    Instructions(folder / "i.ins", {f"y{k}": k for k in range(len(rows))}).read(lines, "out", found)
    assert found.tolist() == [value for _, _, value in rows]


@pytest.mark.parametrize(
    ("steps", "second"),
    [
        ("l2 !y!", "NaN"),
        ("l2 !y!", "*******"),
        ("l2 !y!", "1_000"),
        ("l2 !y!", ""),
        ("l2 ~,~ !y!", "1,,"),
        ("l2 [y]1:5", "12 34"),
        ("l2 (y)3:4", "1    2"),
        ("l2 w w !y!", "1 2"),
        ("l2 ~=~ !y!", "1 2"),
        ("l3 !y!", "1"),
        ("l1 ~a~ ~b~\n& !y!", None),
    ],
)
def test_output_that_does_not_follow_them_names_both_lines(folder, steps, second):
    (folder / "i.ins").write_text(f"pif ~\n{steps}")
    lines, line = (["a b"], 1) if second is None else (["title", second], 2)
    with pytest.raises(sktorch.ModelError, match=rf"out, line {line}: .* i.ins, line {4 - line}"):
        Instructions(folder / "i.ins", {"y": 0}).read(lines, "out", np.zeros(1))


def test_fortran_drops_the_e_of_a_long_exponent(folder):
    (folder / "i.ins").write_text("pif ~\nl1 !y!")
    Instructions(folder / "i.ins", {"y": 0}).read([" 0.15-100"], "out", found := np.zeros(1))
    assert found[0] == 0.15e-100


DAMAGE = st.tuples(
    st.floats(0, 1),
    st.integers(0, 12),
    st.text('~@!*+-=&#()[]:,."\\/ \n\0019elwté', max_size=4)
    | st.sampled_from(["1e999", "tied", "\n* parameter data external\n", "\n++parcov(model.ins)"]),
)


def damaged(text, damages):
    for share, length, new in damages:
        place = int(share * len(text))
        text = text[:place] + new + text[place + length :]
    return text


@settings(max_examples=300)
@given(st.sampled_from(["case.pst", "model.tpl", "model.ins"]), st.lists(DAMAGE, max_size=3))
def test_a_damaged_file_is_read_or_refused_with_our_own_error(folder, name, damages):
    path = small(folder, "* prior information\npi1 1.0 * log(gain) - 2 * slope = 1 2 early")
    (folder / name).write_text(damaged((folder / name).read_text(), damages))
    with suppress(sktorch.SktorchError):
        prior = load(path)[0]
        assert np.isfinite(prior.sample(3, seed=0)).all()


MATRICES = [
    b"2 2 1\n1 0.5\n0.5 1\n* row and column names\na\nb\n",
    b"real_name,a,b\n0,1,2\n1,3,4\n",
    b"START STANDARD_DEVIATION\na 1\nb 2\nEND STANDARD_DEVIATION\n",
    np.array([-2, -1, 1, 2], "<i4").tobytes() + np.ones(1).tobytes() + b"a".ljust(44),
]


@settings(max_examples=200)
@given(st.sampled_from(MATRICES), st.lists(DAMAGE, max_size=2))
def test_a_damaged_matrix_likewise(folder, content, damages):
    (folder / "m").write_bytes(damaged(content.decode("latin-1"), damages).encode("latin-1"))
    with suppress(*[sktorch.SktorchError] * bool(damages)):
        matrix = read_matrix(folder / "m")
        assert matrix.cells.shape == (len(matrix.rows), len(matrix.columns))


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with small(tmp_path).with_name("model.tpl").open("ab") as file:
        file.truncate(250_000_001)
    with pytest.raises(ValueError, match="model.tpl is over the limit of 250 MB"):
        load(tmp_path / "case.pst")
