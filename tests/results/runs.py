"""Small real runs for the tests of their readers."""

import contextlib
import io
import random
from types import SimpleNamespace

import pyarrow as pa

from kyiv_ooc.events import Observer
from kyiv_ooc.jobs.mining import open_job
from kyiv_ooc.jobs.request import Request
from kyiv_ooc.options.jobs import Settings
from kyiv_ooc.options.reading import ReadOptions
from kyiv_ooc.results.export import Header, write_itemsets
from kyiv_ooc.system.resources import Resources


def mining(folder, source, options=None, threads=1, **settings):
    resources = Resources(8 << 30, None, threads)
    options = options or ReadOptions()
    request = Request(options, Settings(**settings), resources)
    return open_job(source, request, folder / "run", Observer())


def mine_table(folder, names, rows, missing="skip", **settings):
    """Through an Arrow table, so that no dialect stands between the cells and the run."""
    columns = [
        pa.array([cell or None for cell in column], pa.string())
        for column in zip(*rows, strict=True)
    ]
    source = pa.table(columns, names=names)
    with mining(folder, source, ReadOptions(missing=missing), **settings) as job:
        job.run()
        return job.findings()


def mine_baskets(folder, baskets, **settings):
    source = folder / "baskets.dat"
    source.write_text("".join(" ".join(basket) + "\n" for basket in baskets))
    with mining(folder, source, **settings) as job:
        job.run()
        return job.findings()


def written(findings, format, raw=False, batches=None, memory=1 << 26, out=None, header=None):
    """The bytes of the run's itemsets, as `mine -o -` writes them."""
    out = out or io.BytesIO()
    file = SimpleNamespace(format=format, open=lambda: contextlib.nullcontext(out))
    batches = findings.itemsets() if batches is None else batches
    header = header or Header.before_search(findings.table, findings.kmax, findings.conditions)
    write_itemsets(findings.table, batches, header, file, raw=raw, memory=memory)
    return out.getvalue()


def random_table(seed):
    """Names and rows, with missing cells, repeated rows and a pair of twin columns."""
    rng = random.Random(seed)
    spans = [rng.choice([2, 3, 4, 9]) for _ in range(rng.randint(1, 4))] + [9]
    rows = [
        ["" if rng.random() < 0.05 else str(int(span * rng.random() ** 1.5)) for span in spans]
        for _ in range(rng.randint(10, 90))
    ]
    rows = [[*row, row[0] and "twin" + row[0]] for row in rows + rng.sample(rows, 5)]
    return [f"c{column}" for column in range(len(spans) + 1)], rows


def random_baskets(seed):
    rng = random.Random(seed)
    return [[str(item) for item in rng.sample(range(14), rng.randint(1, 5))] for _ in range(60)]
