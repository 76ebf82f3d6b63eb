import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchopt_lab import InputError, load, save
from torchopt_lab.modules import MatrixCompletion


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = MatrixCompletion(40, np.int64(3), tol=np.float32(0.01))
    model.metadata = {"owner": "me", "sizes": [1, 2.5, None]}
    save(model, "model.pt")
    return tmp_path / "model.pt"


def test_arguments_and_metadata_come_back(path):
    model = load(path)
    assert (model.rank, model.metadata) == (3, {"owner": "me", "sizes": [1, 2.5, None]})


def test_a_failed_write_leaves_the_earlier_file_alone(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        save(MatrixCompletion(5), path)
    assert path.read_bytes() == before and os.listdir() == ["model.pt"]


def test_what_could_not_be_loaded_is_not_saved(path):
    model = MatrixCompletion(5)
    model.metadata["when"] = object()
    with pytest.raises(InputError, match="when"):
        save(model, path)
    with pytest.raises(InputError, match="Linear is not"):
        save(torch.nn.Linear(1, 1), path)


def flip_a_weight(content):
    place = content.index(MatrixCompletion(40, 3).columns.detach().numpy().tobytes())
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


def mark_as_folder(content):
    place = content.rindex(b"archive/data/0") - 8
    return content[:place] + b"\x10" + content[place + 1 :]


@pytest.mark.parametrize("damage", [lambda content: content[:-200], lambda content: b"", flip_a_weight, mark_as_folder])
def test_damage_is_noticed(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        load(path)


@pytest.mark.parametrize(
    ("change", "message"), [({"version": 3}, "newer"), ({"metadata": Trap()}, "damaged"), ({"state": {}}, "damaged")]
)
def test_foreign_content_is_refused_and_never_run(path, change, message):
    torch.save(torch.load(path) | change, path)
    with pytest.raises(InputError, match=message):
        load(path)
    assert os.listdir() == ["model.pt"]


@given(st.data())
def test_any_changed_byte_is_noticed_or_harmless(path, data):
    content, changed = bytearray(path.read_bytes()), path.with_name("changed.pt")
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    changed.write_bytes(content)
    try:
        model = load(changed)
    except InputError as error:
        assert "damaged" in str(error)
    else:
        torch.testing.assert_close(model.state_dict(), load(path).state_dict(), rtol=0, atol=0, equal_nan=True)
