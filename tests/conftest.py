import pytest
import QuantLib as ql

pytest.register_assert_rewrite("support")


@pytest.fixture(autouse=True)
def quantlib_today():
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2026)
        yield
