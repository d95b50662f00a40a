import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from cryptography.exceptions import InvalidTag

from insurer_service import schema as insurer_schema
from insurer_service.party import Insurer
from insurer_service.settings import InsurerSettings
from shared import limits
from shared.errors import InputError
from shared.storage import jobs, schema
from shared.storage.idempotency import reserve
from ttp_service import audit_log
from ttp_service import schema as ttp_schema
from ttp_service.party import Ttp
from ttp_service.settings import TtpSettings


@pytest.fixture
def ttp(tmp_path, new_database):
    party = Ttp(TtpSettings(dir=tmp_path, **new_database()))
    party.initialise()
    return party


def in_parallel(work, times):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(lambda _: work(), range(times)))


@pytest.mark.parametrize(
    ("kind", "settings", "own"), [(Ttp, TtpSettings, ttp_schema), (Insurer, InsurerSettings, insurer_schema)]
)
def test_the_migrations_build_the_schema_that_the_code_uses(tmp_path, new_database, kind, settings, own):
    party = kind(settings(dir=tmp_path, **new_database()))
    party.initialise()
    party.open()
    with party.database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), [schema.metadata, own.metadata]) == []


def test_one_party_refuses_the_others_database(ttp):
    with pytest.raises(InputError, match="other party"):
        ttp.database.migrate(Insurer.migrations)


def test_blobs_are_encrypted_and_survive_a_new_key(ttp):
    content = b"female," * (limits.PART_BYTES // 6)
    with ttp.database.write() as connection:
        ttp.blobs.put(connection, "a/b", content)
    keyring = ttp.keys.load()
    keyring.add_storage_key()
    ttp.keys.save(keyring)
    assert ttp.blobs.reencrypt(ttp.database) == 2
    with ttp.database.read() as connection:
        assert ttp.blobs.get(connection, "a/b") == content
        assert all(
            row.key == 1 and b"female" not in row.ciphertext for row in connection.execute(schema.blobs.select())
        )


def test_a_blob_cannot_be_moved_to_another_name(ttp):
    with ttp.database.write() as connection:
        ttp.blobs.put(connection, "a", b"content")
        connection.execute(schema.blobs.update().values(name="b"))
        with pytest.raises(InvalidTag):
            ttp.blobs.get(connection, "b")


def test_deleting_a_blob_spares_similar_names(ttp):
    names = ["a_b", "a_b/1", "a_bc", "axb/1", "A_B/1"]
    with ttp.database.write() as connection:
        for name in names:
            ttp.blobs.put(connection, name, b"")
        ttp.blobs.delete(connection, "a_b")
        assert [name for name in names if ttp.blobs.find(connection, name) is not None] == names[2:]


def test_each_job_goes_to_one_worker(ttp):
    with ttp.database.write() as connection:
        for number in range(30):
            jobs.enqueue(connection, str(number))
    claimed = in_parallel(lambda: jobs.claim(ttp.database, 600), 60)
    assert sorted(int(job.id) for job in claimed if job) == list(range(30))


def test_a_lapsed_lease_is_taken_over_and_fences_its_old_holder(ttp):
    with ttp.database.write() as connection:
        jobs.enqueue(connection, "a")
    first = jobs.claim(ttp.database, 0.01)
    time.sleep(0.05)
    second = jobs.claim(ttp.database, 600)
    assert (first.crashes, second.crashes) == (0, 1)
    with pytest.raises(jobs.LeaseLostError), first.finished():
        pytest.fail("the old holder got to write")
    with second.finished():
        pass
    assert jobs.next_due(ttp.database) is None


def test_one_idempotency_key_makes_one_resource(ttp):
    def create():
        with ttp.database.write() as connection:
            return reserve(connection, "models", "key", b"body")

    found = in_parallel(create, 16)
    assert (len({resource for resource, _ in found}), sum(is_new for _, is_new in found)) == (1, 1)


def test_the_audit_log_is_one_chain_that_cannot_be_edited(ttp):
    def write():
        with ttp.database.write() as connection:
            audit_log.record(ttp, connection, "test", "something")

    in_parallel(write, 20)
    count, last = audit_log.verify(ttp)
    assert count == 20
    for change in (ttp_schema.audit.delete(), ttp_schema.audit.update().values(entry="{}")):
        with pytest.raises(sa.exc.DBAPIError, match="append-only"), ttp.database.write() as connection:
            connection.execute(change)
    with ttp.database.write() as connection:
        for trigger in (
            ["audit_no_delete", "audit_no_update"] if ttp.database.is_sqlite else ["audit_no_change ON audit"]
        ):
            connection.exec_driver_sql(f"DROP TRIGGER {trigger}")
        connection.exec_driver_sql("DELETE FROM audit WHERE number = 20")
    with pytest.raises(InputError, match="removed from its end"):
        audit_log.verify(ttp, last)
    with ttp.database.write() as connection:
        connection.exec_driver_sql("UPDATE audit SET entry = '{}' WHERE number = 7")
    with pytest.raises(InputError, match="broken at entry 7"):
        audit_log.verify(ttp)
