import pytest

from torchopt_lab.files.tables.reader import read_table


@pytest.fixture
def table(tmp_path):
    def reading(content):
        (tmp_path / "table.csv").write_text(content)
        return read_table(tmp_path / "table.csv")

    return reading
