import os
import shutil
import uuid

import pytest
import sqlalchemy as sa
from hypothesis import settings

from fairpremium.launching.launcher import launch
from shared.storage.database import Database
from tests.deployed import Site
from tests.system import System, small_book

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
POSTGRES = os.environ.get("FAIRPREMIUM_TEST_POSTGRES")


@pytest.fixture(scope="session")
def system(tmp_path_factory):
    with launch(tmp_path_factory.mktemp("system"), study_seed=1, self_report_port=0) as services:
        yield System(services.connection_file)


@pytest.fixture(scope="session")
def book():
    return small_book()


@pytest.fixture(scope="session")
def model(system, book):
    return system.fit(book, system.attributes(book, keep_probability=0.8).name)


@pytest.fixture
def site(tmp_path):
    made = []

    def make(name="site", **settings):
        made.append(Site(tmp_path / name, **settings))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture
def new_postgres():
    """Makes databases of the test's own, and drops them afterwards."""
    if not POSTGRES:
        pytest.skip("FAIRPREMIUM_TEST_POSTGRES names no server")
    engine, names = Database(POSTGRES).engine.execution_options(isolation_level="AUTOCOMMIT"), []

    def make():
        names.append(f"fairpremium_test_{uuid.uuid4().hex}")
        with engine.connect() as connection:
            connection.exec_driver_sql(f"CREATE DATABASE {names[-1]}")
        return sa.make_url(POSTGRES).set(database=names[-1]).render_as_string(hide_password=False)

    yield make
    with engine.connect() as connection:
        for name in names:
            connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(params=["sqlite", "postgresql"])
def new_database(request):
    """Returns the settings for a new database of each kind."""
    if request.param == "sqlite":
        return dict
    make = request.getfixturevalue("new_postgres")
    return lambda: {"database_url": make()}


@pytest.fixture(scope="module")
def run_pmml():
    if not shutil.which("java"):
        pytest.skip("pypmml needs Java")
    from pypmml import Model

    yield lambda content, policies, output="fair_price": [
        dict(evaluator.predict(p))[output] for evaluator in [Model.fromString(content.decode())] for p in policies
    ]
    Model.close()
