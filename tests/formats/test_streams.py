"""Pipes and compressed files."""

import bz2
import gzip
import io
import lzma
import os
import threading
import zipfile

import pyarrow as pa
import pyarrow.parquet
import pytest

from kyiv_ooc.errors import InputError
from kyiv_ooc.events import Observer
from kyiv_ooc.formats.sources import source_digest, unchanged
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.encoding.encode import encode
from tests.formats.reading import as_csv
from tests.platforms import WINDOWS, posix_only

ROWS = [["id", "square"], *([str(n), str(n * n)] for n in range(2000))]
CONTENT = as_csv(ROWS).encode()


def zipped(content, names=("folder/table.csv", "__MACOSX/._table.csv")):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return out.getvalue()


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


STREAMED = [gzip.compress, bz2.compress, lzma.compress, zstd]


def piped(read, content):
    if WINDOWS:
        pytest.skip("not on Windows: it has no FIFOs, and tests/cli pipes to standard input")
    path = read.folder / "pipe"
    os.mkfifo(path)
    threading.Thread(target=path.write_bytes, args=[content], daemon=True).start()
    return path


@pytest.mark.parametrize("pack", [bytes, *STREAMED, zipped])
def test_content_decides_the_compression_of_files_and_pipes(read, pack):
    assert read(pack(CONTENT), name="misnamed.txt") == ROWS
    assert read(piped(read, pack(CONTENT)), threads=2) == ROWS


@pytest.mark.parametrize("pack", STREAMED)
def test_joined_archives_are_read_to_the_end(read, pack):
    assert read(pack(CONTENT[:5000]) + pack(CONTENT[5000:])) == ROWS


@pytest.mark.parametrize("pack", [*STREAMED, zipped])
def test_a_cut_off_archive_is_refused(read, pack):
    packed = pack(CONTENT)
    for length in (20, len(packed) // 2, len(packed) - 1):
        assert "cut off or damaged" in read.error(packed[:length])


@pytest.mark.parametrize("pack", STREAMED)
def test_damage_to_a_later_part_is_not_taken_for_the_end(read, pack):
    assert "cut off or damaged" in read.error(pack(CONTENT) + b"x" + pack(CONTENT)[1:])


def test_a_zip_must_hold_one_file(read):
    assert "holds 2 files" in read.error(zipped(CONTENT, ["a.csv", "b.csv"]))


def test_standard_input(read, monkeypatch):
    with open(piped(read, CONTENT)) as pipe:
        monkeypatch.setattr("sys.stdin", pipe)
        table = read.table("-")
    assert (table.rows, table.description.source_digest) == (2000, None)


def test_the_source_digest_follows_the_bytes(read):
    path = read.file(CONTENT)
    assert read.table(path).description.source_digest == source_digest(path) is not None
    assert source_digest(path) != source_digest(read.file(CONTENT + b"\n", "other.csv"))


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet", "parts/a.parquet"])
def test_a_source_that_is_rewritten_while_it_is_read_is_refused(read, name):
    class Rewriter(Observer):
        def progress(self, fraction, detail=""):
            before = path.stat()
            while path.stat().st_ctime_ns == before.st_ctime_ns:  # the clock moves in steps
                with path.open("r+b") as file:
                    file.write(path.read_bytes()[:1])
                if WINDOWS:  # there it is the time of creation
                    return os.utime(path, (0, 0))
                os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    (read.folder / "parts").mkdir()
    path = read.file(gzip.compress(CONTENT) if "gz" in name else CONTENT, name)
    if "parquet" in name:
        pyarrow.parquet.write_table(pa.table({"a": [1, 2]}), path)
    source = path.parent if "/" in name else path
    with pytest.raises(InputError, match="changed while it was being read"):
        encode(source, ReadOptions(), read.folder, 200 << 20, Rewriter())


def test_a_folder_that_gains_a_part_while_it_is_read_is_refused(tmp_path):
    (tmp_path / "part-0.parquet").touch()
    with pytest.raises(InputError, match="changed while"), unchanged(tmp_path):
        (tmp_path / "part-1.parquet").touch()


@pytest.mark.parametrize("threads", [1, 2])
@posix_only("it has no /dev/fd")
def test_a_stalled_pipe_can_be_interrupted(read, threads):
    class Impatient(Observer):
        stalled = 0

        def check(self):
            assert threading.current_thread() is threading.main_thread()
            self.stalled += written.is_set()
            if self.stalled > 8:
                raise KeyboardInterrupt

    written = threading.Event()
    out, into = os.pipe()
    threading.Thread(target=lambda: (os.write(into, b"1,2\n" * 300_000), written.set())).start()
    with pytest.raises(KeyboardInterrupt):
        encode(f"/dev/fd/{out}", ReadOptions(), read.folder, 200 << 20, Impatient(), threads)
    os.close(out)
    os.close(into)
