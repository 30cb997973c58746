"""Flags that take AGENT=VALUE are parsed, or refused with the cause."""

import pytest

from agentd.common.errors import InputError
from skyjury.options import by_agent


def test_each_agent_gets_its_value():
    assert by_agent("--to", ["7=1", " 02 = 5 "], "AGENT=N", int) == {7: 1, 2: 5}


@pytest.mark.parametrize(
    ("texts", "problem"),
    [
        *(([text], "expected AGENT=N") for text in ("1", "1=", "=1", "-1=1")),
        (["9" * 5000 + "=1"], "expected AGENT=N"),
        (["1=1", "01=2"], "named twice"),
        (["1=one"], "invalid literal"),
    ],
)
def test_a_refusal_names_the_flag_and_the_cause(texts, problem):
    with pytest.raises(InputError, match=f"^--to .*{problem}"):
        by_agent("--to", texts, "AGENT=N", int)
