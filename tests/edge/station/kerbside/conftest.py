import pytest

from tests.support.kerbside import Bench


@pytest.fixture
def bench(tmp_path):
    return lambda **options: Bench(tmp_path, **options)
