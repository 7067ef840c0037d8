"""The reading of a plain text file carries on from where it was stopped, or else starts over."""

import random

import pytest

from kyiv_ooc.events import Observer
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.table.encoded import EncodedTable
from kyiv_ooc.table.encoding.encode import encode
from tests.search.cases import check, mine, random_persons, save

CHANCE = random.Random(1)
RECORDS = [[f"v{CHANCE.randrange(n)}" for n in (3, 5, 9)] for _ in range(900)]


class Stop(Exception):
    pass


class Reading(Observer):
    """Stops after so many blocks, if told to."""

    def __init__(self, blocks=None):
        self.left, self.notices = blocks, []

    def progress(self, fraction, detail=""):
        if self.left is not None:
            self.left -= 1
            if self.left < 0:
                raise Stop

    def notice(self, text):
        self.notices.append(text)

    def heard(self, words):
        return any(words in text for text in self.notices)


@pytest.fixture(autouse=True)
def after_every_block(tune):
    tune(checkpoint_seconds=0, checkpoint_share=float("inf"), text_block_bytes=400)


def stopped(path, run_dir, **settings):
    with pytest.raises(Stop):
        mine(path, run_dir, observer=Reading(6), **settings)
    (saved,) = run_dir.glob("table-*/reading.json")
    return saved


@pytest.mark.parametrize("counted", [None, "person"])
@pytest.mark.parametrize("threads", [1, 2])
def test_it_carries_on_to_the_same_table(tmp_path, threads, counted):
    persons = counted and random_persons(3, len(RECORDS))
    path, settings = save(tmp_path, RECORDS, persons), {"threads": threads, "counted": counted}
    stopped(path, tmp_path / "run", **settings)
    findings = mine(path, tmp_path / "run", observer=(again := Reading()), **settings)
    assert again.heard("Reading carries on after row")
    check(findings, RECORDS, persons)
    calm = mine(path, tmp_path / "calm", **settings)
    assert findings.table.description.digest == calm.table.description.digest
    assert not list(tmp_path.glob("run/table-*/reading.json"))


@pytest.mark.parametrize("change", ["input", "checkpoint", "dictionary"])
def test_it_starts_over_if_anything_before_the_checkpoint_has_changed(tmp_path, change):
    records = [list(record) for record in RECORDS]
    saved = stopped(save(tmp_path, records), tmp_path / "run")
    if change == "input":
        records[3][2] = "zz"
    elif change == "checkpoint":
        saved.write_text(saved.read_text().replace('"place": [', '"place": [1'))
    else:
        next(saved.parent.glob("known*")).write_bytes(b"")
    findings = mine(save(tmp_path, records), tmp_path / "run", observer=(again := Reading()))
    assert again.heard("reading starts over")
    check(findings, records)


@pytest.mark.parametrize("name", ["weighted.csv", "baskets.dat"])
def test_finished_and_unfinished_shards_are_taken_up(tmp_path, tune, name):
    tune(row_block_cells=32, shard_length=200)
    lines, options = [f"a{row % 7} b{row} a{row % 3}" for row in range(900)], ReadOptions()
    if name == "weighted.csv":  # its codes outgrow a byte before the stop
        lines = ["id,w", *(f"p{row},{1 + row % 9}" for row in range(900))]
        options = ReadOptions(weight="w")
    (tmp_path / name).write_text("\n".join(lines))

    def read(folder, observer):
        folder.mkdir(exist_ok=True)
        description = encode(tmp_path / name, options, folder, 1 << 28, observer, resumable=True)
        table = EncodedTable(folder, description)
        weights = table.weight and table.weight.read(0, 900).tolist()
        blocks = [block.items.tolist() for block in table.blocks()]
        return description.digest, table.cells, table.widest, weights, blocks

    with pytest.raises(Stop):
        read(tmp_path / "stopped", Reading(9))
    resumed = read(tmp_path / "stopped", again := Reading())
    assert again.heard("Reading carries on after row")
    assert resumed == read(tmp_path / "calm", Reading())
