import pytest

from qctrl.report.numbers import with_concise_error, with_error


@pytest.mark.parametrize(
    ("value", "error", "full", "concise"),
    [
        (0.889812, 0.00123, "0.8898 ± 0.0012", "0.8898(12)"),
        (16.5762, 0.03, "16.576 ± 0.030", "16.576(30)"),
        (1423.24, 16.7, "1423 ± 17", "1423 ± 17"),
        (2.5e-9, 1.2e-11, "2.500e-09 ± 1.2e-11", "2.500e-09 ± 1.2e-11"),
        (0.01, 0.5, "0.010 ± 0.50", "0.010 ± 0.50"),
        (4.302641, 0, "4.303", "4.303"),
    ],
)
def test_a_value_is_rounded_where_its_error_is(value, error, full, concise):
    assert with_error(value, error, 4) == full
    assert with_concise_error(value, error, 4) == concise
