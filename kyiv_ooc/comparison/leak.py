"""The leak test: are more rows of REAL than of CONTROL close to a row of OTHER?

Two rows get a score as in Fellegi and Sunter's record linkage. Each column in which they agree adds
a weight: the logarithm of how rare its value is in OTHER, plus a bonus. Numbers and dates agree in
part when their ranks are near. A real row's closeness is its highest score with a row of OTHER.

No score depends on whether a real row is from REAL or from CONTROL. So if OTHER was made from
neither, the two are equally close but for chance, however rough the score is. docs/compare.md
gives the reasoning and the measured rates.
"""

import bisect
import math
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kyiv_ooc.events import Observer
from kyiv_ooc.jit import inlined, kernel, lanes
from kyiv_ooc.jit.lanes import LANES
from kyiv_ooc.system.threads import Workers
from kyiv_ooc.table.encoded import RowBlock, row_keys

POSITIONS = 1 << 16
FIRST_TEXT = 1e200
"""A value's sort key is its number, or for a text this much or more."""
_BIT = 8
"""Scores are whole numbers, which add up alike on every platform. This many make one bit."""
_BONUS = 4 * _BIT
_MOST_WEIGHT = _BONUS + 11 * _BIT
"""Less a bit for each step of tolerance: a number is no rarer than the stretch that is near it."""
_MOST_SCALED = _BONUS + 6 * _BIT
"""The most that a number weighs where its tolerance follows the standard deviation."""
_SHARES = np.round(2 ** (24 - np.arange(256) / _BIT)) * (np.arange(256) > 0)
"""By a value's weight, a whole number in proportion to its share of OTHER's rows."""
_MOST_PAIRS = 1 << 26
"""Of rows that are all compared. No result may follow the budget, so this is fixed."""
_WHOLE = 1 << 20
_SORTS, _ROW_BITS = 10, 22
_SEED = 20_150_304


class Scale(NamedTuple):
    """A column's values stand at positions that follow their ranks in OTHER."""

    weights: np.ndarray
    """By position, the weight of the value that stands there, or 0 if none does."""
    tolerances: np.ndarray
    """By position, the tolerance at which 2% of the standard deviation costs 2 or 3 bits."""
    is_ordered: bool


class Closeness(NamedTuple):
    """Four scores for each real row: two by its equal cells, and two as a copy with noise."""

    found: np.ndarray
    if_copied: np.ndarray
    """What would be found if OTHER held a whole copy of the row."""


def scale_of(keys: list[np.ndarray], other_counts: np.ndarray) -> tuple[Scale, list[np.ndarray]]:
    """The scale, and the positions of the values of REAL, OTHER and CONTROL, given as sort `keys`.

    A number of OTHER first moves to the nearest real one, which undoes noise on whole numbers. A
    real value that OTHER lacks then takes the position of the nearest that it has. Otherwise a
    synthesiser that draws from REAL's values would be closer to REAL, though no row has leaked.
    """
    real, other, control = keys
    known = np.unique(np.concatenate([real, control]))
    other = np.where(other < FIRST_TEXT, known[_nearest(known, other)], other)
    present = np.unique(other[other_counts > 0])
    places = [_nearest(present, each) for each in (real, other, control)]
    shares = np.bincount(places[1], other_counts, len(present)) / other_counts.sum()
    # A quarter of the scale is shared out equally, so that rare values get positions of their own.
    steps = shares * (POSITIONS * 3 // 4 - 1) + min(1, POSITIONS / 4 / len(shares))
    positions = (np.cumsum(steps) - steps / 2).astype(np.uint16)
    shares = np.maximum(np.bincount(positions, shares)[positions], 1 / POSITIONS)
    weights, tolerances = np.zeros((2, POSITIONS), np.uint8)
    weights[positions] = np.round(_BONUS - _BIT * np.log2(shares))
    at, firsts = np.unique(positions[present < FIRST_TEXT], return_index=True)
    if len(numbers := present[firsts].clip(-1e100, 1e100)):  # so that their squares are finite
        noise = math.sqrt(np.cov(numbers, aweights=shares[firsts], ddof=0)) / 50
        below = at - at[numbers.searchsorted(numbers - noise)]
        above = at[numbers.searchsorted(numbers + noise, "right") - 1] - at
        tolerances[at] = np.frexp(np.maximum(below, above) // (3 * _BIT))[1]
    scale = Scale(weights, tolerances, bool(known[0] < FIRST_TEXT))
    return scale, [positions[each] for each in places]


def _nearest(ascending: np.ndarray, keys: np.ndarray) -> np.ndarray:
    order, places = np.argsort(keys), np.empty(len(keys), np.uint32)
    places[order] = np.searchsorted((ascending[:-1] + ascending[1:]) / 2, keys[order])
    return places


def closeness(
    real: np.ndarray,
    other: Iterable[np.ndarray],
    other_rows: int,
    scales: list[Scale],
    threads: int,
    observer: Observer,
) -> Closeness:
    """`real` has the real rows' positions by column and row, and is reordered in place. `other` has
    parts of OTHER in the same form, and is read once for each sort.

    Large tables are sorted several times, by their columns in a random order, and each row of OTHER
    is compared with the real rows around its place. A rare row is placed by its first few columns,
    so most sorts find it even if some of its cells were changed.
    """
    random, rows = np.random.RandomState(_SEED), real.shape[1]  # its stream never changes
    sorts, neighbours = 1, rows
    if rows * other_rows > _MOST_PAIRS:
        sorts = _SORTS
        neighbours = min(rows, LANES * max(1, _MOST_PAIRS // (sorts * other_rows * LANES)))
    # The noise is unknown, so numbers are scored at three tolerances and the best is kept. A score
    # falls by 1 in 2 ** tolerance positions: by a bit in about 5 of OTHER's rows at the finest, so
    # that an equal number is hardly closer than its neighbours, and in 1% of them at the coarsest.
    finest = min((POSITIONS // 3 // other_rows).bit_length(), 5)
    tolerances = finest, (finest + 6) // 2, 6
    found = np.zeros((4, rows), np.int32)
    numbers = np.arange(rows, dtype=np.uint32)
    _reorder(random.permutation(rows), *real, numbers)  # or REAL would come first among equal rows
    is_ordered = np.array([scale.is_ordered for scale in scales])
    # The marks of the columns in which two rows agree add up to a code for that set of columns.
    unit = (1 << 30) // len(scales)
    marks = unit + random.randint(0, max(1, unit // len(scales)), len(scales), np.int32)

    def compare(keys: np.ndarray, by: _Sort, part: np.ndarray) -> np.ndarray:
        """Each real row's highest scores with the rows of `part` among whose neighbours it is."""
        places = np.searchsorted(keys, _sort(part, by, scales))
        firsts = np.clip(places - neighbours // 2, 0, rows - neighbours)
        cells = zip(part, scales, strict=True)
        terms = np.array([(it.weights.take(at), it.tolerances.take(at)) for at, it in cells])
        scores = np.zeros_like(found)
        _score(real, part, terms, marks, is_ordered, tolerances, firsts, neighbours, scores)
        return scores

    with Workers(threads, observer.check) as workers:
        for sort in range(sorts if rows >= LANES else 0):
            observer.progress(sort / sorts)
            by = _Sort(random.permutation(len(scales)), (0, 12, 10, 13)[sort % 4], random.rand())
            keys = _sort(real, by, scales, numbers, *found)
            for scores in workers.map(partial(compare, keys, by), other):
                np.maximum(found, scores, out=found)
            del keys, scores  # the next sort needs their memory
    if_copied = np.zeros_like(found)
    for column, scale in zip(real, scales, strict=True):
        weights = scale.weights[column]
        most = [_MOST_WEIGHT - _BIT * each if scale.is_ordered else 255 for each in tolerances]
        if_copied[:2] += weights - _BONUS
        if_copied[2] += np.minimum(weights, most[0]) - np.minimum(weights, most[1]) // 2
        if_copied[3] += (np.minimum(weights, _MOST_SCALED if scale.is_ordered else 255) + 1) // 2
    if_copied[0] += _WHOLE  # whole copies come before all others
    unusual = _unusual(found[0], unit, len(scales)) * (found[1] > 0)
    found[0] = np.where(found[0] == marks.sum(), if_copied[0], unusual)
    _reorder(np.argsort(numbers), *found, *if_copied)
    return Closeness(found, np.maximum(if_copied, found, out=if_copied))


def _unusual(codes: np.ndarray, unit: int, width: int) -> np.ndarray:
    """Scores that are higher, the fewer real rows agree with OTHER in the same set of columns.

    Relatives agree in the same few sets again and again, and changed copies in any. A set counts
    for less if there are many of its size.
    """
    distinct, counts = np.unique(codes, return_counts=True)
    sets = np.cumsum(np.log2([1, *((width - size) / (size + 1) for size in range(width))]))
    bits = np.log2(counts) + sets[distinct // unit]
    return (_WHOLE - np.round(_BIT * bits)).astype(np.int32)[distinct.searchsorted(codes)]


class _Sort(NamedTuple):
    """Numbers are sorted coarsely, so that noise seldom parts two rows, and at last finely."""

    columns: np.ndarray
    coarseness: int
    """They count as equal within stretches of 2 ** coarseness positions."""
    offset: float
    """Where the stretches begin, as a share of one."""


def _reorder(order: np.ndarray, *arrays: np.ndarray) -> None:
    for array in arrays:
        array[:] = array.take(order)


def _sort(rows: np.ndarray, by: _Sort, scales: list[Scale], *beside: np.ndarray) -> np.ndarray:
    """Sort the rows, and the arrays `beside` them, in place. Returns their keys.

    As in arithmetic coding, a value takes its share of the range of keys that the earlier columns
    left. A common value then spends few of the key's bits, and many columns fit in one key.
    """
    keys, widths = np.zeros(rows.shape[1]), np.full(rows.shape[1], 2.0 ** (63 - _ROW_BITS))
    ordered = [column for column in by.columns if scales[column].is_ordered]
    steps = [(column, by.coarseness * scales[column].is_ordered) for column in by.columns]
    for column, coarseness in steps + [(column, 0) for column in ordered[:1]]:
        stretches = (np.arange(POSITIONS) + int(by.offset * 2**coarseness)) >> coarseness
        shares = np.bincount(stretches, _SHARES[scales[column].weights])
        shares = shares / shares.sum()
        starts = np.cumsum(shares) - shares
        _narrow(rows[column], starts[stretches], shares[stretches], keys, widths)
    del widths
    numbered = keys.astype(np.uint64) << np.uint64(_ROW_BITS)
    numbered += np.arange(len(keys), dtype=np.uint32)  # which sorts faster than argsort would
    numbered.sort()
    _reorder(numbered.astype(np.uint32) % (1 << _ROW_BITS), *rows, *beside)
    return numbered >> np.uint64(_ROW_BITS)


@kernel
def _narrow(
    column: np.ndarray, starts: np.ndarray, shares: np.ndarray, keys: np.ndarray, widths: np.ndarray
) -> None:
    for row in range(len(keys)):
        keys[row] += widths[row] * starts[column[row]]
        widths[row] *= shares[column[row]]


@kernel
def _score(
    real: np.ndarray,
    other: np.ndarray,
    terms: np.ndarray,
    marks: np.ndarray,
    is_ordered: np.ndarray,
    tolerances: tuple[int, int, int],
    firsts: np.ndarray,
    neighbours: int,
    found: np.ndarray,
) -> None:
    """Raise `found` to the scores of each row of `other` with the real rows from its first on.

    `terms` has the weight and tolerance of each cell of `other`. The first score adds up the marks
    of equal cells, and the second their rarity, if most are equal. The last two, for noise, are
    less half of what full agreement would give. Rare values go together, so without that the
    unusual rows, which resemble each other by chance, would outscore noisy copies of the rest.
    """
    width = len(real)
    least_equal = min(width, max(width - width // 3, 4)) * ((1 << 30) // width)
    for row in range(len(firsts)):
        for done in range(0, neighbours, LANES):
            at = firsts[row] + min(done, neighbours - LANES)
            equal = rarity = texts = fine = middling = coarse = scaled = lanes.counts_of(0)
            half = scaled_half = 0
            for column in range(width):
                apart = lanes.distances(real[column], at, other[column, row])
                weight, is_equal = int(terms[column, 0, row]), lanes.at_most(apart, 0)
                equal = lanes.add_where(equal, is_equal, int(marks[column]))
                rarity = lanes.add_where(rarity, is_equal, weight - _BONUS)
                if is_ordered[column]:
                    fine = fine + _nearness(weight, apart, tolerances[0])
                    middling = middling + _nearness(weight, apart, tolerances[1])
                    coarse = coarse + _nearness(weight, apart, tolerances[2])
                    most = min(weight, _MOST_SCALED)
                    scaled = scaled + lanes.remainders(most, apart, int(terms[column, 1, row]))
                    weight = min(weight, _MOST_WEIGHT - _BIT * tolerances[1])
                else:
                    texts, most = lanes.add_where(texts, is_equal, weight), weight
                half, scaled_half = half + weight // 2, scaled_half + most // 2
            numbers = lanes.larger(fine, lanes.larger(middling, coarse))
            scores = (
                equal,
                lanes.add_where(rarity, lanes.at_most(equal, least_equal - 1), -(1 << 30)),
                texts + numbers + lanes.counts_of(-half),
                texts + scaled + lanes.counts_of(-scaled_half),
            )
            for kind in range(4):
                best = lanes.larger(scores[kind], lanes.load_counts(found[kind], at))
                lanes.store(best, found[kind], at)


@inlined
def _nearness(weight: int, apart: lanes.Counts, tolerance: int) -> lanes.Counts:
    return lanes.remainders(min(weight, _MOST_WEIGHT - _BIT * tolerance), apart, tolerance)


# From the closeness of the two real tables to a verdict.

_Z = 3.0
"""The standard errors that raise an alarm. Over all thresholds of four independent scores, the
chance of a false alarm is then under 1%, and the tests check this by simulation."""
_DOUBTING_Z = 3.6
"""Those that make a control unsound, which happens to a sound one about once in 1,000 times."""
_ALLOWED_RATIO, _LOOSE_EXTRA = 1.1, 0.4
"""An honest synthesiser fits the table that it learnt from a little better than the control. So
REAL's share of close rows may be this many times CONTROL's. That fit shows most at loose
thresholds, so the ratio grows by the extra times CONTROL's share."""
_POWER_Z = 1.28
"""A leak is detectable when it raises an alarm nine times in ten."""
LEAST_ROWS = 100
_MOST_DETECTABLE = 0.5
_MOST_HASHES = 1 << 21


class Share(NamedTuple):
    """Of the rows or persons of one table, those that are close to a row of OTHER."""

    close: int
    rows: int

    @property
    def value(self) -> float:
        return self.close / self.rows

    def margins(self) -> tuple[float, float]:
        """How far Wilson's interval reaches below and above the share."""
        z = _Z
        middle = (self.close + z * z / 2) / (self.rows + z * z)
        radius = z * math.sqrt(self.close * (1 - self.value) + z * z / 4) / (self.rows + z * z)
        return self.value - middle + radius, middle + radius - self.value


class Threshold(NamedTuple):
    """What one meaning of "close" finds."""

    real: Share
    control: Share
    if_copied: float
    """The share of REAL's rows that would be close if OTHER held a copy of each."""

    @property
    def room(self) -> float:
        """The excess of REAL's share over CONTROL's that a leak of every row would make."""
        return self.if_copied - self.control.value

    def surprise(self, real_close: int) -> float:
        """How unlikely so many close rows of REAL are without a leak, in standard errors."""
        ratio = _ALLOWED_RATIO + _LOOSE_EXTRA * self.control.value
        odds = ratio * self.real.rows / self.control.rows
        return _surprise(real_close, self.control.close, odds / (1 + odds))

    def leaked(self) -> tuple[float, float, float]:
        """The share of rows that leaked, with Newcombe's interval: low, estimate and high."""
        (real_down, real_up), (down, up) = self.real.margins(), self.control.margins()
        excess = self.real.value - self.control.value
        low, high = excess - math.hypot(real_down, up), excess + math.hypot(real_up, down)
        return low / self.room, excess / self.room, high / self.room

    def detectable(self) -> float:
        """The least share of whole copies that would show at this threshold."""
        alarming = bisect.bisect_left(range(self.real.rows + 1), _Z, key=self.surprise)
        by_chance = self.control.value * self.real.rows
        spread = math.sqrt(alarming + by_chance * self.real.rows / self.control.rows)
        needed = alarming + _POWER_Z * spread - by_chance
        return needed / self.real.rows / self.room


def thresholds(real: Closeness, control: Closeness) -> list[Threshold]:
    """For each score, from strict to loose: at most 0, 1, 3, 7, … up to 7/8 of CONTROL is close."""

    def share(scores: np.ndarray, limit: int) -> Share:
        return Share(int(np.count_nonzero(scores > limit)), len(scores))

    if not (real.found.size and control.found.size):
        return []
    found, half = [], control.found.shape[1] // 2
    ranks = [2**power - 1 for power in range(half.bit_length())] + [
        half * n // 4 for n in (4, 6, 7)
    ]
    for ours, if_copied, theirs in zip(*real, control.found, strict=True):
        for limit in np.unique(np.sort(theirs)[::-1][ranks])[::-1]:
            reach = share(if_copied, limit).value
            found.append(Threshold(share(ours, limit), share(theirs, limit), reach))
    return list(dict.fromkeys(found))


def verdict(real_and_control: Iterable[Closeness], unit: str) -> dict[str, Any]:
    """The summary's `leak` and `close_rows`. `unit` is "row" or "person"."""
    real, control = real_and_control
    every = thresholds(real, control)
    useful = [each for each in every if each.room > 0]
    detected = _has_excess(useful, _Z)
    detectable = min([1.0, *(each.detectable() for each in useful)])
    low, estimate, high = 0.0, 0.0, 1.0
    if useful:
        low, estimate, high = max(each.leaked() for each in useful)
        loose = [each for each in useful if each.control.value <= 0.5]  # to bound noisy copies too
        high = max([high, *(each.leaked()[2] for each in loose[-1:])])
    reason = None if detected else _doubt(real, control, detectable, unit)
    leak = {
        "verdict": "leak" if detected else "inconclusive" if reason else "none found",
        "detected": detected,
        "reason": reason,
        "estimate": _tidy(estimate),
        "low": _tidy(low if detected else 0),
        "high": _tidy(1 if reason else high),
        "detectable": _tidy(detectable),
        "unit": unit,
    }
    close_rows = [
        {"distance": distance, "real": each.real._asdict(), "control": each.control._asdict()}
        for distance, each in enumerate(every)
    ]
    return {"leak": leak, "close_rows": close_rows}


def ruled_out(reason: str) -> dict[str, Any]:
    """What replaces the verdict and its figures when the tables allow no test."""
    figures = {"estimate": 0.0, "low": 0.0, "high": 1.0, "detectable": 1.0}
    return {"verdict": "inconclusive", "detected": False, "reason": reason} | figures


def shares_rows(real: Iterable[RowBlock], control: Iterable[RowBlock], rows: int) -> bool:
    """Whether REAL and CONTROL have more rows in common than a random split would give them.

    Rows of different people can be equal. But of the rows that occur exactly twice in all, a random
    split puts at most half in different tables. If there are many `rows` in all, only those with
    low hashes are taken.
    """
    highest = (1 << 64) // math.ceil(rows / _MOST_HASHES) - 1
    real_keys, control_keys = (
        np.concatenate([keys[keys <= highest] for keys in map(row_keys, blocks)])
        for blocks in (real, control)
    )
    keys = np.sort(np.concatenate([real_keys >> 1 << 1, control_keys | 1]))
    same = np.concatenate([[False], keys[1:] >> 1 == keys[:-1] >> 1, [False]])
    firsts = np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
    parted = int(np.count_nonzero(keys[firsts] != keys[firsts + 1]))
    chance = 2 * len(real_keys) * len(control_keys) / len(keys) ** 2
    return _surprise(parted, len(firsts) - parted, chance) > _DOUBTING_Z


def _doubt(real: Closeness, control: Closeness, detectable: float, unit: str) -> str | None:
    """Why the lack of an alarm says little, and what to change."""
    if _has_excess(thresholds(control, real), _DOUBTING_Z):
        return (
            "OTHER is closer to CONTROL than to REAL, which can hide a leak. Check that OTHER was "
            "not made from CONTROL, and that the two are a random split of one table."
        )
    if (fewest := min(real.found.shape[1], control.found.shape[1])) < LEAST_ROWS:
        return (
            f"There are too few {unit}s to test: REAL and CONTROL need at least {LEAST_ROWS} each, "
            f"and one has {fewest}. Give larger tables."
        )
    if detectable > _MOST_DETECTABLE:
        return (
            f"Even copies of half of REAL's {unit}s could pass for chance, since too few are "
            "rare, or OTHER is as close to CONTROL's. Give more key columns or larger tables, and "
            "check that OTHER was not made from CONTROL as well."
        )
    return None


def _has_excess(among: list[Threshold], z: float) -> bool:
    return any(each.surprise(each.real.close) >= z for each in among)


def _surprise(hits: int, misses: int, chance: float) -> float:
    """The binomial tail of at least so many hits, as a normal deviate; 0 if they are not many.

    This is the root of the likelihood ratio, with a continuity correction. Unlike the usual normal
    approximation, it holds for counts of a handful.
    """
    trials, more, fewer = hits + misses, hits - 0.5, misses + 0.5
    if more <= trials * chance:
        return 0.0
    ratio = more * math.log(more / trials / chance) + fewer * math.log(
        fewer / trials / (1 - chance)
    )
    return math.sqrt(2 * max(ratio, 0))


def _tidy(share: float) -> float:
    """Within 0 and 1, and without the last digits, in which platforms differ."""
    return float(f"{min(max(share, 0.0), 1.0):.6g}")
