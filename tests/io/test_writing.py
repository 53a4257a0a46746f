import json
import os

import numpy as np
import pytest

import jaxid as jid
from jaxid.io.writing import json_bytes, write_files


def test_a_full_disk_leaves_the_earlier_files_whole(tmp_path, monkeypatch):
    write_files(tmp_path, {"a": b"old", "b": b"old"})
    calls = []

    def full_at_the_second_file(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_at_the_second_file)
    with pytest.raises(jid.InputError, match="No space left"):
        write_files(tmp_path, {"a": b"new", "b": b"new"})
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "a": b"old",
        "b": b"old",
    }


def test_json_is_strict():
    assert json.loads(json_bytes({"x": np.array([1, np.nan, -np.inf])})) == {"x": [1, None, None]}
