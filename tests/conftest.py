import pytest
import QuantLib as ql

pytest.register_assert_rewrite("support")


@pytest.fixture(autouse=True)
def quantlib_today():
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2026)
        yield


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="Try far more random products.")


def pytest_generate_tests(metafunc):
    if "draw" in metafunc.fixturenames:
        metafunc.parametrize("draw", range(1000 if metafunc.config.getoption("long") else 32))
