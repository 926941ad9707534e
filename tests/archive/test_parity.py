"""Reed-Solomon parity: the code itself, and protect and repair."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecgarchive import UsageError
from ecgarchive.archive.storage.parity import make_parity, parity_is_whole, restore
from tests.archive.helpers import add, command, containers, messages, spoil, store_of, stored_files


@given(st.integers(1, 900_000), st.integers(1, 100), st.floats(0, 1))
def test_a_burst_of_half_the_percentage_is_mended_anywhere(size, percent, where):
    data = random.Random(size).randbytes(size)
    length = max(1, size * percent // 200)
    place = int(where * (size - length))
    damaged = data[:place] + bytes(length) + data[place + length :]
    assert restore(size, [damaged], make_parity(data, percent)) == data


def test_parity_costs_about_its_percentage_and_survives_losing_either_end():
    data = random.Random(1).randbytes(1_000_000)
    parity = make_parity(data, 5)
    assert 50_000 <= len(parity) <= 60_000
    for damaged in (bytes(100) + parity[100:], parity[:-100]):
        assert not parity_is_whole(damaged, data)
        assert restore(len(data), [data[:-9000]], damaged) == data


@given(st.binary(max_size=300))
def test_rubbish_restores_nothing(rubbish):
    assert restore(1000, [bytes(1000)], rubbish) is None and not parity_is_whole(rubbish, bytes(1000))


def test_protect_covers_later_files_and_repair_restores_hdf5s_own_bytes(any_vault):
    add(any_vault, "early")
    command("protect", any_vault.path, "--parity", 5)
    add(any_vault, "late")
    any_vault.hold("late")
    whole = stored_files(any_vault)
    names = [name for name in whole if not name.endswith(".parity")]
    assert len(names) == 3 and len(whole) == 6
    for name in names:
        spoil(any_vault, name, 512 if name.endswith(".h5") else 0, 48)
    assert "3 restored, 0 not restored" in command("repair", any_vault.path)
    assert stored_files(any_vault) == whole and any_vault.verify().ok
    assert not any_vault.protect(5).written and not any_vault.repair().written


def test_too_much_damage_is_left_as_it_is_and_keeps_its_parity(vault):
    add(vault, "a")
    vault.protect()
    spoil(vault, containers(vault, "a")[0], 0, 2000)
    before = stored_files(vault)
    assert "more than its parity can mend" in messages(vault.repair())
    assert "not protected" in messages(vault.protect(20))
    assert stored_files(vault) == before


def test_two_copies_that_are_each_past_mending_make_one_whole(vault, tmp_path):
    add(vault, "a")
    vault.protect()
    vault.mirror(tmp_path / "mirror")
    (name,), whole = containers(vault, "a"), stored_files(vault)
    spoil(vault, name, 0, 1500)
    (tmp_path / "mirror" / name).write_bytes(whole[name][:2048])
    assert vault.repair(tmp_path / "mirror").ok and stored_files(vault) == whole


def test_lost_parity_is_noted_and_made_again(vault):
    add(vault, "a")
    vault.protect()
    whole = stored_files(vault)
    store_of(vault).remove([containers(vault, "a")[0] + ".parity"])
    assert "no parity" in vault.verify().notes[0]
    assert vault.repair().ok and stored_files(vault) == whole


@pytest.mark.parametrize("percent", [0, 101, 2.5])
def test_the_percentage_is_checked(vault, percent):
    with pytest.raises(UsageError, match="1 to 100"):
        vault.protect(percent)
