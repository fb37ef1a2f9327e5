"""The table of statistics is consistent, and the manual keeps up with it."""

from jaxpanel.montecarlo.analysis import definitions
from tests.helpers import ROOT


def test_no_two_statistics_share_a_name():
    sections = (definitions.OF_A_PARAMETER, definitions.AGAINST_A_NULL, definitions.OF_AN_ESTIMATOR)
    assert len(definitions.STATISTICS) == sum(map(len, sections))


def test_the_manual_names_every_statistic_and_difference():
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    for name, statistic in definitions.STATISTICS.items():
        assert f"`{name}`" in page
        assert statistic.difference is None or f"`{name}_diff`" in page


def test_a_diagnostic_that_is_a_size_but_no_rate_gets_no_guide_line():
    assert definitions.display_of("cell_size").nominal is None
    assert definitions.display_of("j_rejection").nominal(0.1) == 0.1
