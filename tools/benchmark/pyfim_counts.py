"""Count a CSV's minimal unique itemsets with pyfim: they are its generators of support 1.

This process is timed, so it imports as little as it can: `pyfim_counts FILE KMAX`.
"""

import csv
import sys

import fim


def main(path: str, kmax: int) -> None:
    numbers: dict[tuple[int, str], int] = {}
    with open(path, newline="") as lines:
        rows = csv.reader(lines)
        next(rows)
        baskets = [
            [numbers.setdefault(item, len(numbers)) for item in enumerate(row) if item[1]]
            for row in rows
        ]
    spectrum = fim.fpgrowth(baskets, target="g", supp=-1, zmax=kmax, report="#")
    for size in range(1, kmax + 1):
        print(f"size {size}: {int(spectrum.get((size, 1), 0))} found")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
