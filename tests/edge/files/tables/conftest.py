import pytest

from kerbwatch.files.tables import TableOptions, read_table


@pytest.fixture
def table_of(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, TableOptions(**options))

    return read
