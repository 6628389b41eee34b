import duckdb
import pytest

from fabtables import connect


@pytest.fixture(scope="module")
def python_connection():
    with connect() as connection:
        yield connection


@pytest.fixture(scope="module")
def standalone_connection(tables):
    with duckdb.connect(tables / "fab.duckdb", read_only=True) as connection:
        yield connection


@pytest.fixture(params=["python_connection", "standalone_connection"])
def connection(request):
    return request.getfixturevalue(request.param)
