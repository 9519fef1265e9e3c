"""A program written against a release keeps working. `tests/released.rs` is the same for the crate."""

import json

import pytest
from helpers import ROOT
from released.record import interface

RELEASES = sorted((ROOT / "tests" / "released").glob("*.json"))
# Defaults that have since become automatic. The old value is still taken, and does what it did.
NOW_AUTOMATIC = {"*n_neighbors_predict=140": "*n_neighbors_predict='auto'", "*--goal='minimize'": "*--goal=None"}


def breaks(old, new):
    """What a call written for the arguments `old` would miss in `new`."""
    old = [NOW_AUTOMATIC.get(each, each) for each in old]
    old_positional, new_positional = ([each for each in side if each[0] != "*"] for side in (old, new))
    moved = [each for k, each in enumerate(old_positional) if new_positional[k : k + 1] != [each]]
    gone = [each for each in old if each[0] == "*" and each not in new and each[1:] not in new]
    required = [each for each in new if each not in old and "=" not in each]
    return moved + gone + required


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_and_flag_is_kept(release):
    released, current = json.loads(release.read_text()), interface()
    assert len(released) > 200
    assert [name for name in released if name not in current] == []
    assert {name: lost for name, old in released.items() if (lost := breaks(old, current[name]))} == {}


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (["X", "n=1", "*seed=0", "*extra=None"], False),
        (["X", "n=1", "seed=0"], False),
        (["n=1", "X", "*seed=0"], True),
        (["X", "n=2", "*seed=0"], True),
        (["X", "n=1"], True),
        (["X", "n=1", "*seed=0", "*extra"], True),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(new, broken):
    assert bool(breaks(["X", "n=1", "*seed=0"], new)) == broken
