import jax
import pytest

from jrecon._base import cache


@pytest.fixture
def calls(tmp_path, monkeypatch):
    values = jax.config.values | {"jax_compilation_cache_dir": str(tmp_path / "cache")}
    monkeypatch.setattr(type(jax.config), "values", property(lambda _: values))
    monkeypatch.setattr(cache, "_known", {})
    return []


def test_a_result_is_found_again_unless_its_file_is_damaged(calls, tmp_path):
    def third(number):
        calls.append(number)
        return [number / 3]

    def in_a_new_process(number):
        cache._known.clear()
        return cache.remembered(third, number)

    assert [in_a_new_process(n) for n in (1, 1, 2)] == [[1 / 3], [1 / 3], [2 / 3]]
    assert calls == [1, 2]
    for damage in (lambda text: text[:9], lambda text: text.replace("33", "34"), lambda _: "7"):
        for path in (tmp_path / "cache").glob("*-cache"):
            path.write_text(damage(path.read_text()))
        assert in_a_new_process(1) == [1 / 3]
    assert calls == [1, 2, 1, 1, 1]


def test_a_folder_that_cannot_be_written_costs_only_time(calls, tmp_path):
    (tmp_path / "cache").write_text("a file")
    for _ in range(2):
        assert cache.remembered(lambda: calls.append(0) or [1.0]) == [1.0]
    assert calls == [0]
