import numpy as np
import pytest

from torchopt_lab import InputError
from torchopt_lab.files.tables.encoding import encode, feature_names, learn_encoding
from torchopt_lab.files.tables.reader import read_table
from torchopt_lab.files.tasks.ratings import find_roles


@pytest.fixture
def table(tmp_path):
    def reading(content):
        (tmp_path / "table.csv").write_text(content)
        return read_table(tmp_path / "table.csv")

    return reading


def test_an_encoding_applies_to_another_file(table):
    films = table("title,genres,length\nUp (2009),Action|Comedy,90\nHeat (1995),action,\nIt,Drama,110\n")
    codes = learn_encoding(films, [0, 1, 2]).codes
    assert feature_names(codes) == ["title (year)", "genres=Action", "genres=Comedy", "genres=Drama", "length"]
    np.testing.assert_array_equal(
        encode(films, codes), [[2009, 1, 1, 0, 90], [1995, 1, 0, 0, 100], [2002, 0, 0, 1, 110]]
    )
    other = table("LENGTH,Genres,title\n5,Western|Drama,Rio (2011)\n")
    np.testing.assert_array_equal(encode(other, codes), [[2011, 0, 0, 1, 5]])


@pytest.mark.parametrize(
    ("header", "roles"),
    [
        ("Rating,timestamp,Movie ID,user_id", [3, 2, 0]),
        (",who,what,liked", [1, 2, 3]),
        ("who,what,liked,date", [0, 1, 2]),
        ("product,customer,stars,price", [1, 0, 2]),
    ],
)
def test_the_columns_of_a_ratings_file_are_found(table, header, roles):
    assert find_roles(table(f"{header}\n1,2,3,4\n5,6,7,8\n"), ()) == roles


def test_columns_that_cannot_be_told_apart_need_flags(table):
    unclear = table("a,b,c,d\n1,2,3,4\n5,6,7,8\n")
    with pytest.raises(InputError, match="--value"):
        find_roles(unclear, ())
    assert find_roles(unclear, ("d", "A", "2")) == [3, 0, 1]
