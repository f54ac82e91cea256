"""The limit for compressed input, lowered so that small files reach it."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pytest

import fracinv as fi
from fracinv.io.unpacking import check_archive, unpacked


@pytest.fixture(autouse=True)
def low_limit(monkeypatch):
    monkeypatch.setenv("FRACINV_UNPACK_LIMIT", "5000")


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_a_stream_unpacks_up_to_the_limit(library):
    assert unpacked(library.compress(b"1" * 5000)) == b"1" * 5000
    with pytest.raises(fi.FracinvError, match="0.005 MB.*FRACINV_UNPACK_LIMIT"):
        unpacked(library.compress(b"1" * 2500) + library.compress(b"1" * 2501))
    with pytest.raises(fi.FracinvError, match="truncated"):
        unpacked(library.compress(b"1" * 100)[:-5])


def test_other_content_passes():
    assert unpacked(b"BZh,x\n" * 2000) == b"BZh,x\n" * 2000


def test_the_members_of_an_archive_count_together():
    def archive(count):
        stream = io.BytesIO()
        np.savez_compressed(stream, *np.zeros((count, 400)))
        return stream.getvalue()

    check_archive(archive(1))
    with pytest.raises(fi.FracinvError, match="limit"):
        check_archive(archive(2))
    with pytest.raises(fi.FracinvError, match="truncated"):
        check_archive(archive(1)[:-30])


def test_a_limit_must_be_a_number(monkeypatch):
    monkeypatch.setenv("FRACINV_UNPACK_LIMIT", "4 GB")
    with pytest.raises(fi.FracinvError, match="count of bytes"):
        unpacked(gzip.compress(b"1"))
