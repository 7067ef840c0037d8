import bz2
import gzip
import lzma
import os
import shutil
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import kyiv_ooc
from kyiv_ooc.errors import InputError
from kyiv_ooc.results.destination import ITEMSET_FORMATS, OffLimits, result_file

RELEASED = Path(__file__).parents[1] / "store" / "released" / "format-1"
TABLE = "age,town\n39,Kyiv\n39,Lviv\n41,Kyiv\n39,Kyiv\n"


def writers(run_dir):
    run = kyiv_ooc.open_run(run_dir)
    return [run.export, run.export_risk, run.report, lambda o: kyiv_ooc.resume(run_dir, output=o)]


def assert_refused(run_dir, output, message="input"):
    before = Path(output).read_bytes() if Path(output).exists() else None
    for write in writers(run_dir):
        with pytest.raises(InputError, match=message):
            write(output)
    assert (Path(output).read_bytes() if Path(output).exists() else None) == before


def symlink(link, target):
    try:
        link.symlink_to(target)
        link.resolve(strict=True)
    except OSError:
        pytest.skip("this system lets only administrators make symbolic links")
    return link


@pytest.fixture
def home(tmp_path, monkeypatch):
    """Where a run is made. Its directory is elsewhere, as is the next working directory."""
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path / "home")
    return tmp_path / "home"


@pytest.fixture(params=["this release", "version 0.1"])
def mined(request, home, tmp_path, monkeypatch):
    """A run directory, and its input."""
    if request.param == "this release":
        Path("table.csv").write_text(TABLE, "utf-8")
        kyiv_ooc.mine("table.csv", run_dir=tmp_path / "run")
    else:
        shutil.copyfile(RELEASED / "table.csv", "table.csv")
        shutil.copytree(RELEASED / "run", tmp_path / "run", copy_function=shutil.copyfile)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "run", home / "table.csv"


def test_the_input_is_never_written_over(mined, tmp_path):
    run_dir, source = mined
    os.link(source, "hard")
    for name in (source, "home/../home/table.csv", "hard"):
        assert_refused(run_dir, name)
    assert_refused(run_dir, source.rename(tmp_path / "moved"))
    Path("other.csv").write_text("an earlier export", "utf-8")
    kyiv_ooc.resume(run_dir, output="other.csv")
    assert Path("other.csv").read_text("utf-8").startswith("size,count")


def test_nor_through_a_symbolic_link(mined, tmp_path):
    run_dir, source = mined
    assert_refused(run_dir, symlink(tmp_path / "soft", source))
    inside = symlink(tmp_path / "folder", run_dir) / "manifest.json"
    assert_refused(run_dir, inside, "inside the run directory")


def test_nor_once_it_has_been_edited(mined, home, monkeypatch):
    run_dir, source = mined
    source.write_text(TABLE + "50,Cork\n", "utf-8")
    monkeypatch.chdir(home)
    assert_refused(run_dir, source)


def test_nor_a_file_of_an_input_folder(home, tmp_path, monkeypatch):
    Path("lake/year=1").mkdir(parents=True)
    part = home / "lake" / "year=1" / "part.parquet"
    pq.write_table(pa.table({"age": [39, 39, 41]}), part)
    with pytest.raises(InputError, match="input folder"):
        kyiv_ooc.mine("lake", output=part)
    kyiv_ooc.mine("lake", run_dir=tmp_path / "run")
    monkeypatch.chdir(tmp_path)
    os.link(part, "hard.parquet")
    for name in (part, home / "lake" / "new.parquet", "hard.parquet"):
        assert_refused(tmp_path / "run", name)
    with pytest.raises(InputError, match="input folder"):
        OffLimits(folder_name="../lake/").check(os.fspath(part))


def test_nor_a_hierarchy(home):
    Path("table.csv").write_text(TABLE, "utf-8")
    Path("town.csv").write_text("Kyiv;*\nLviv;*\n", "utf-8")
    with pytest.raises(InputError, match="input"):
        kyiv_ooc.mine("table.csv", hierarchy="town=town.csv", output="town.csv")


def unzipped(content):
    with zipfile.ZipFile(pa.BufferReader(content)) as archive:
        return archive.read(archive.namelist()[0])


def test_a_file_is_compressed_as_its_name_says(home):
    run = kyiv_ooc.mine(pa.table({"age": [39, 39, 41]}), output="mined.jsonl.gz")
    assert gzip.decompress(Path("mined.jsonl.gz").read_bytes()).startswith(b'{"items"')
    for write, name, ending, unpack in [
        (run.export, "x.csv", ".GZ", gzip.decompress),
        (run.export, "x.parquet", ".zip", unzipped),
        (run.export_risk, "x.csv", ".bz2", bz2.decompress),
        (run.report, "x.html", ".xz", lzma.decompress),
    ]:
        write(name)
        write(name + ending)
        assert unpack(Path(name + ending).read_bytes()) == Path(name).read_bytes()


def test_a_format_that_we_do_not_write_is_refused(mined):
    run_dir, _ = mined
    for name in ("x.xlsx", "x.dta.gz", "x.tsv", "x.json", "x.pdf", "x.csv.7z", "x.tar.gz"):
        assert_refused(run_dir, name, "not written in the format")
    export, risk, report, _ = writers(run_dir)
    for write, name in [(export, "x.html"), (risk, "x.jsonl"), (report, "x.csv")]:
        with pytest.raises(InputError, match="not written in the format"):
            write(name)


def test_the_format_follows_the_flag_and_then_the_name(home):
    def format_of(name, asked=None):
        return result_file(name, OffLimits(), ITEMSET_FORMATS, asked).format

    names = ["-", "a.txt", "a", "a.JSONL", "a.pq.gz"]
    assert list(map(format_of, names)) == ["csv", "csv", "csv", "jsonl", "parquet"]
    assert format_of("a.txt", "jsonl") == format_of("a.json", "jsonl") == "jsonl"
    with pytest.raises(InputError, match="not written in the format"):
        format_of("a.xlsx", "csv")


def test_a_path_that_cannot_be_written_is_refused(home):
    Path("file").touch()
    for name, message in [(home, "is a folder"), ("absent/x.csv", "no folder"), ("file/x", "file")]:
        with pytest.raises(InputError, match=message):
            result_file(name, OffLimits(), ITEMSET_FORMATS)
