import numpy as np

from torchopt_lab.files.tables.encoding import encode, feature_names, learn_encoding


def test_an_encoding_applies_to_another_file(table):
    films = table("title,genres,length\nUp (2009),Action|Comedy,90\nHeat (1995),action,\nIt,Drama,110\n")
    codes = learn_encoding(films, [0, 1, 2]).codes
    assert feature_names(codes) == ["title (year)", "genres=Action", "genres=Comedy", "genres=Drama", "length"]
    np.testing.assert_array_equal(
        encode(films, codes), [[2009, 1, 1, 0, 90], [1995, 1, 0, 0, 100], [2002, 0, 0, 1, 110]]
    )
    other = table("LENGTH,Genres,title\n5,Western|Drama,Rio (2011)\n")
    np.testing.assert_array_equal(encode(other, codes), [[2011, 0, 0, 1, 5]])
