import os

from latentzoo import _keeping


def test_the_cache_of_compiled_code_is_trimmed_to_its_newest_files(tmp_path, monkeypatch):
    for age, name in enumerate("bca"):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    monkeypatch.setattr(_keeping, "_MOST_CACHE_BYTES", 250)
    _keeping._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"b", "c"}
