"""What a summary says in words."""

import pytest

from ismart_dist.solution.verdict import describe_estimate, failure


@pytest.mark.parametrize(("relative", "upper", "failed"), [(0.42, 2.2, True), (0.6, 0.7, True), (0.01, 0.05, False)])
def test_the_description_and_the_warning_agree_on_a_failure(relative, upper, failed):
    summary = {"estimate": {"relative": relative, "upper": upper, "points": 48, "reliable": True}}
    assert (failure(summary) is not None) == failed
    assert ("Do not use" in describe_estimate(summary)) == failed
    assert ("far smaller" in describe_estimate(summary)) != failed
