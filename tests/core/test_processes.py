import pytest

from tests.shards import run_sharded
from torchopt_lab import InputError


def test_every_process_hears_each_value_and_the_leaders():
    values = ["", {"long": "x" * 999}, None]
    heard = run_sharded(lambda own, processes: (processes.gather(own), processes.broadcast(own)), values)
    assert heard == [(values, "")] * 3


def test_bad_input_in_one_process_is_raised_in_all():
    def work(bad, processes):
        def read():
            if bad:
                raise InputError("line 7")

        with pytest.raises(InputError, match="line 7"):
            processes.all_or_none(read)
        return processes.any(bad), processes.span(10, 12)

    found = run_sharded(work, [False, True, False])
    assert found == [(True, range(10, 10)), (True, range(10, 11)), (True, range(11, 12))]
