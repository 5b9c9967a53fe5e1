import os

from jrecon.cli.runtime import trim_cache


def test_the_cache_keeps_the_kernels_that_were_used_last(tmp_path):
    for name, used in {"old-cache": 1, "read-cache": 9, "new-cache": 5, "notes.txt": 0}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, 0))
    trim_cache(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["new-cache", "notes.txt", "read-cache"]
    trim_cache(tmp_path / "missing", 0)
