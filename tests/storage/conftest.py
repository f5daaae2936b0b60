import pytest

from tests.storage.samples import DiskRig


@pytest.fixture
async def disk(tmp_path):
    async with DiskRig(tmp_path / "data", name="alice") as rig:
        yield rig
