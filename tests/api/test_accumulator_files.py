"""Saving, loading and pickling an accumulator."""

import copy
import errno
import json
import os
import pickle
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import DTYPES, assert_close, exact_solution, forward_error, gaussian, rounding
from regression_oracle import assert_forward_selection

import poafd

DATA = Path(__file__).parents[1] / "data"
# The rows in the files of `DATA`. The named one has the weights too.
X = np.array([[1.0, 4, 2], [2, 1, 7], [3, 5, 1], [4, 2, 8], [5, 9, 2], [6, 3, 3]])
Y = np.array([3.0, 1, 4, 1, 5, 9])
WEIGHTS = np.array([1.0, 2, 1, 3, 1, 2])


def sealed(content):
    return bytes(content) + struct.pack("<I", zlib.crc32(content))


def loaded(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    return poafd.Accumulator.load(tmp_path / "file")


@pytest.fixture(params=["accumulator-v1.poafd", "accumulator-v1-named.poafd"])
def saved(request):
    return (DATA / request.param).read_bytes()


@pytest.fixture(params=["file", "pickle", "copy"])
def round_trip(request, tmp_path):
    def through_file(acc):
        acc.save(tmp_path / "state")
        return poafd.Accumulator.load(str(tmp_path / "state"))

    ways = {"file": through_file, "pickle": lambda acc: pickle.loads(pickle.dumps(acc))}
    return ways.get(request.param, copy.copy)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("targets", [(), (1,), (2,)])
def test_a_restored_accumulator_carries_on(rng, round_trip, dtype, targets):
    A, B = gaussian(rng, (40, 5), dtype), gaussian(rng, (40, *targets), dtype)
    acc = round_trip(poafd.Accumulator())
    acc.update(A[:25], B[:25])
    restored = round_trip(acc)
    assert np.array_equal(restored.min_norm().coef, acc.min_norm().coef)
    restored.update(A[25:], B[25:])
    assert_forward_selection(restored.solve_joint(), A, B.reshape(40, -1), 5)
    coef = restored.min_norm().coef
    assert (coef.shape, coef.dtype, acc.n_rows) == ((5, *targets), dtype, 25)


@pytest.mark.parametrize(
    "names",
    [
        ["a", "größe", "c"],
        [7, 3, 5],
        [("a", 1), ("a", 2), ("b", 1)],
        pd.date_range("2020", periods=3),
    ],
    ids=["text", "numbers", "tuples", "dates"],
)
def test_the_order_of_named_columns_is_still_enforced(round_trip, names):
    frame, acc = pd.DataFrame(X, columns=names), poafd.Accumulator()
    acc.update(frame, Y)
    restored = round_trip(acc)
    restored.update(frame, Y)
    with pytest.raises(ValueError, match="same order"):
        restored.update(frame.iloc[:, ::-1], Y)
    fit = restored.solve()
    assert sorted(map(str, fit.names)) == sorted(map(str, names))


def test_mixed_precision_stays_double(round_trip):
    acc = poafd.Accumulator()
    acc.update(X, Y)
    acc.update(np.float32(X), np.float32(Y))
    assert round_trip(acc).solve().coef.dtype == np.float64


def test_files_of_version_1_are_read():
    coef = poafd.Accumulator.load(DATA / "accumulator-v1.poafd").min_norm().coef
    expected = exact_solution(X, Y)
    assert_close(coef, expected, forward_error(X, Y, expected))
    fit = poafd.Accumulator.load(DATA / "accumulator-v1-named.poafd").solve(intercept=True)
    assert_forward_selection(fit, X, Y, 3, intercept=True, weights=WEIGHTS)
    assert fit.names == ["abc"[j] for j in fit.support]


def test_the_bytes_are_as_documented(tmp_path):
    acc = poafd.Accumulator()
    acc.update(pd.DataFrame(X, columns=list("abc")), Y, weights=WEIGHTS)
    acc.save(tmp_path / "state")
    data = (tmp_path / "state").read_bytes()
    header = struct.unpack_from("<8s2I4Q3d", data)
    assert header == (b"POAFDACC", 1, 2 + 4 + 8, 3, 1, 6, 1, 10.0, 2.0**-52, 2.0**-52)
    shifts, factor = np.split(np.frombuffer(data, "<f8", 4 + 25, 72), [4])
    factor = factor.reshape(5, 5, order="F")
    rows = np.column_stack([np.ones(6), np.column_stack([X, Y]) - shifts])
    assert_close(factor.T @ factor, rows.T @ (WEIGHTS[:, None] * rows), rounding(rows))
    note = data[72 + 8 * 29 : -12]
    assert json.loads(note) == {"columns": ["a", "b", "c"], "weighted": True}
    assert data == sealed(data[:-12] + struct.pack("<Q", len(note)))


def test_every_truncation_and_every_damaged_byte_is_refused(tmp_path, saved):
    for at in range(len(saved)):
        with pytest.raises(ValueError, match="truncated"):
            loaded(tmp_path, saved[:at])
        with pytest.raises(ValueError, match="damaged|newer|not a saved"):
            loaded(tmp_path, saved[:at] + bytes([saved[at] ^ 0x18]) + saved[at + 1 :])


def test_a_newer_version_says_so(tmp_path, saved):
    with pytest.raises(ValueError, match="version 3.*upgrade"):
        loaded(tmp_path, sealed(saved[:8] + struct.pack("<I", 3) + saved[12:-4]))


@pytest.mark.parametrize(
    ("at", "value"), [(16, struct.pack("<Q", 2**62)), (120, struct.pack("<d", np.nan))]
)
def test_impossible_content_under_a_good_checksum_is_refused(tmp_path, saved, at, value):
    with pytest.raises(ValueError, match="damaged"):
        loaded(tmp_path, sealed(saved[:at] + value + saved[at + 8 : -4]))


@pytest.mark.parametrize("note", [b"{", b"[]", b'{"columns": ["a"]}', b'{"dtype": "object"}'])
def test_an_unreadable_note_is_refused(tmp_path, note):
    content = bytearray((DATA / "accumulator-v1.poafd").read_bytes()[:-4])
    content[12] |= 8
    with pytest.raises(ValueError, match="damaged"):
        loaded(tmp_path, sealed(content + note.ljust(24) + struct.pack("<Q", 24)))


def test_a_pickle_is_not_taken_for_a_file(tmp_path):
    with pytest.raises(ValueError, match="not a saved accumulator"):
        loaded(tmp_path, pickle.dumps(poafd.Accumulator()))
    with pytest.raises(FileNotFoundError):
        poafd.Accumulator.load(tmp_path / "absent")


def test_saving_replaces_the_file_and_never_writes_into_it(tmp_path, saved):
    path = tmp_path / "state"
    path.write_bytes(saved)
    (tmp_path / "old").hardlink_to(path)
    poafd.Accumulator().save(path)
    assert (tmp_path / "old").read_bytes() == saved
    assert poafd.Accumulator.load(path).n_rows == 0


def test_a_failed_save_leaves_nothing_behind(tmp_path):
    (tmp_path / "folder").mkdir()
    for path in tmp_path / "folder", tmp_path / "absent" / "state":
        with pytest.raises(OSError):
            poafd.Accumulator().save(path)
    assert [path.name for path in tmp_path.rglob("*")] == ["folder"]


def test_an_error_in_saving_has_its_number_and_the_path(tmp_path):
    path = tmp_path / "absent" / "state"
    with pytest.raises(FileNotFoundError) as caught:
        poafd.Accumulator().save(path)
    assert (caught.value.errno, caught.value.filename) == (errno.ENOENT, str(path))


@pytest.mark.skipif(os.name != "posix", reason="needs links")
def test_saving_follows_links_as_open_does(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "first").symlink_to("folder/second")
    (tmp_path / "folder" / "second").symlink_to("state")
    for _ in "absent", "present":
        poafd.Accumulator().save(tmp_path / "first")
        assert (tmp_path / "first").is_symlink() and (tmp_path / "folder" / "second").is_symlink()
        assert poafd.Accumulator.load(tmp_path / "folder" / "state").n_rows == 0
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OSError) as caught:
        poafd.Accumulator().save(tmp_path / "loop")
    assert caught.value.errno == errno.ELOOP and (tmp_path / "loop").is_symlink()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_saving_writes_into_a_pipe(tmp_path):
    acc, pipe = poafd.Accumulator(), tmp_path / "pipe"
    acc.update(X, Y)
    os.mkfifo(pipe)
    with ThreadPoolExecutor() as threads:
        reading = threads.submit(poafd.Accumulator.load, pipe)
        acc.save(pipe)
    assert reading.result().n_rows == 6 and pipe.is_fifo()


def test_heavy_rows_add_a_second_factor_in_version_2(tmp_path):
    acc = poafd.Accumulator()
    acc.update(np.float32(X), np.float32(Y))
    acc.update(np.float32([1e9, 1e9, 1e9]), np.float32(3e9))
    acc.save(tmp_path / "state")
    data = (tmp_path / "state").read_bytes()
    assert struct.unpack_from("<2I", data, 8) == (2, 2 + 4 + 16) and len(data) == 76 + 2 * 8 * 29
    expected = exact_solution(np.vstack([X, np.full(3, 1e9)]), np.r_[Y, 3e9])
    assert_close(loaded(tmp_path, data).min_norm().coef, expected, 1e-5)
