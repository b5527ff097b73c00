"""A run that dptorch bfb0664 stored reads its tables as that version did, and a new run by today's rules."""

import pytest

from dptorch._compat.readers import FirstReleaseRules
from dptorch.data.schema import Column, Schema, Target
from dptorch.data.tables import TODAYS_RULES, Plan, ReadOptions, read_dataset
from dptorch.errors import InputError


def read(folder, text, rules, **plan):
    (folder / "t.csv").write_text(text)
    options = ReadOptions(missing=rules.markers(None), rules=rules)
    return read_dataset([str(folder / "t.csv")], options, Plan("regression", rules=rules, **plan))


@pytest.mark.parametrize(
    ("text", "today", "first"),
    [
        ("x,y\nb,1.5\nB,2\nb,7\n", ["x=b"], ["x=B", "x=b"]),
        ("x,y\n.,1.5\nb,2\nb,7\n", ["x=b"], ["x=.", "x=b"]),
        ("x,y\n2020-01-02,1.5\n2020-01-03,2\n", ["x"], ["x=2020-01-02", "x=2020-01-03"]),
        ("id,x,y\n" + "".join(f"{row},{row % 3},{row % 2}\n" for row in range(12)), ["x"], ["id", "x"]),
    ],
)
def test_the_rules_decide_the_features(tmp_path, text, today, first):
    assert read(tmp_path, text, TODAYS_RULES).names == today
    assert read(tmp_path, text, FirstReleaseRules()).names == first


def test_a_quote_that_may_hide_a_record_is_refused_today_and_was_an_assumption(tmp_path):
    text = 'x,y\na,1\n"b,2\nc",3\n'
    schema = Schema([Column("x", "category", categories=["a"])], Target("y"), source="public")
    with pytest.raises(InputError, match="a quote opens here"):
        read(tmp_path, text, TODAYS_RULES, schema=schema, is_private=True)
    (assumption,) = read(tmp_path, text, FirstReleaseRules(), schema=schema, is_private=True).assumptions
    assert "stray quote" in assumption
