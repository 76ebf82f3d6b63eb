import pytest

from torchopt_lab import InputError
from torchopt_lab.files.tasks.roles import find_roles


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
