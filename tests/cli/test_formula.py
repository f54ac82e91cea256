import numpy as np
import pytest

import fracinv as fi
from fracinv.formulas.formula import Formula, number_of


@pytest.mark.parametrize(
    ("text", "value"),
    [("2*sin(pi*x)", 2), ("-x^2", -0.25), ("2**3**2", 512), ("max(x, 1e-1) * (0 < x < 1)", 0.5)],
)
def test_arithmetic(text, value):
    assert Formula(text, "x")({"x": np.array([0.5])}) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "pi.real",
        "[1][0]",
        "(lambda: 1)()",
        "'a' * 3",
        "1 # 2",
        "q",
        "1if x else 2",
        r"'\d'",
        "9**9**9**9",
        "(" * 10_000 + "1" + ")" * 10_000,
        "(" * 1_000 + "1" + ")" * 1_000,
        "-" * 3_000 + "1",
        "1+" * 1_500 + "1",
    ],
    ids=lambda text: text[:20],
)
@pytest.mark.filterwarnings("always")
def test_anything_else_is_refused(text, recwarn):
    with pytest.raises(fi.FracinvError, match="The formula"):
        number_of(text)
    assert not recwarn.list
