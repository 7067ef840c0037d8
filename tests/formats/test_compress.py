import bz2
import gzip
import io
import lzma
import random
import zipfile

import pyarrow as pa
import pytest

from kyiv_ooc.formats.compression import compressed, split_compression

UNPACK = {
    "x.csv": bytes,
    "x.csv.gz": gzip.decompress,
    "x.csv.BZ2": bz2.decompress,
    "x.csv.xz": lzma.decompress,
    "x.csv.zst": lambda packed: pa.CompressedInputStream(pa.BufferReader(packed), "zstd").read(),
    "x.csv.zip": lambda packed: zipfile.ZipFile(io.BytesIO(packed)).read("x.csv"),
}


def written(name, content, step):
    out = io.BytesIO()
    with compressed(out, name) as stream:
        for start in range(0, len(content), step):
            stream.write(content[start : start + step])
    return out.getvalue()


@pytest.mark.parametrize("name", UNPACK)
def test_the_bytes_follow_the_name_and_not_the_size_of_the_writes(name):
    content = random.Random(1).randbytes(150_000).hex().encode()
    packed = written(name, content, 1000)
    assert UNPACK[name](packed) == content
    assert packed == written(name, content, len(content))
    assert UNPACK[name](written(name, b"", 1)) == b""


def test_a_name_splits_at_its_compression():
    assert split_compression("out/x.csv.GZ") == ("x.csv", ".gz")
    assert split_compression("x.csv") == ("x.csv", "")
