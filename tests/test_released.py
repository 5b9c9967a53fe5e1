"""Programs written against a release keep working: its names, signatures and flags still hold."""

import json
from pathlib import Path

import pytest
from stored import release

STORED = Path(__file__).with_name("stored")
# It took and returned private classes, so no program could call it.
PRIVATE = {"plan"}


@pytest.fixture(scope="module", params=sorted(STORED.glob("release-*")), ids=lambda path: path.name)
def interfaces(request):
    return json.loads((request.param / "interface.json").read_text()), release.interface()


def accepts_the_same_calls(old, new):
    """Parameters keep their places and defaults, and any further one has a default."""
    placed = [one for one in old if not one.startswith("*, ")]
    named = {one.removeprefix("*, ") for one in new}
    known = {one.removeprefix("*, ") for one in old}
    return new[: len(placed)] == placed and known <= named and all("=" in p for p in named - known)


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (["a", "b=1", "d=0", "*, c=2", "*, e=0"], True),
        (["a", "b=1", "c=2"], True),
        (["a", "d=0", "b=1", "*, c=2"], False),
        (["a", "b=3", "*, c=2"], False),
        (["a", "*, b=1", "*, c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*, c=2", "*, e"], False),
    ],
)
def test_what_counts_as_a_break(new, accepted):
    assert accepts_the_same_calls(["a", "b=1", "*, c=2"], new) == accepted


def test_released_calls_are_still_accepted(interfaces):
    then, now = (interface["calls"] for interface in interfaces)
    names = [name for name in then if name.rpartition(".")[2] not in PRIVATE]
    assert [name for name in names if name not in now] == []
    assert {n: now[n] for n in names if not accepts_the_same_calls(then[n], now[n])} == {}


def test_released_classes_keep_their_members(interfaces):
    then, now = (interface["members"] for interface in interfaces)
    lost = {name: set(members) - set(now[name]) - PRIVATE for name, members in then.items()}
    assert {name: members for name, members in lost.items() if members} == {}


def test_released_flags_keep_their_defaults_and_choices(interfaces):
    then, now = (interface["flags"] for interface in interfaces)
    for flag, old in then.items():
        new = now[flag]
        assert new["default"] == old["default"] and new["required"] <= old["required"], flag
        assert set(old["choices"]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in then}
    added = [flag for flag in now.keys() - then.keys() if flag.split()[0] in commands]
    assert [flag for flag in added if now[flag]["required"]] == []
