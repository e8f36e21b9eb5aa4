import os

import pytest


@pytest.fixture
def postgres():
    """Return Ibis' connection to the server that TSX_POSTGRES names, in New York's time zone."""
    if not os.environ.get("TSX_POSTGRES"):
        pytest.skip("needs a PostgreSQL server: run the tests through .ci/with-postgres")
    import ibis  # With a server, a missing driver is a failure.
    import psycopg

    with psycopg.connect(os.environ["TSX_POSTGRES"], autocommit=True) as session:
        connection = ibis.postgres.from_connection(session)
        session.execute("set time zone 'America/New_York'")
        yield connection
