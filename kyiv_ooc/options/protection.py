"""What `protect` may change, how it writes the copy, and what it reports."""

from dataclasses import dataclass

from kyiv_ooc.options.declaration import Options, Section, option, text, texts


@dataclass(frozen=True)
class CopyOptions(Options):
    keep: tuple[str, ...] = option(
        "--keep COLUMN",
        "Spare this column where another choice exists.",
        Section.COPY,
        default=(),
        check=texts,
    )
    drop: tuple[str, ...] = option(
        "--drop a,b",
        "Leave these columns out of the copy, and so out of the keys.",
        Section.BASICS,
        default=(),
        check=texts,
    )
    linked: tuple[str, ...] = option(
        "--linked a,b",
        "Where a is blanked, coarsened or recoded, blank b.",
        Section.COPY,
        default=(),
        check=texts,
    )
    fewest_blanks: bool = option(
        "--fewest-blanks",
        "Lose the least detail, whoever bears it. Default: spread the changes over the categories.",
        Section.COPY,
        default=False,
    )
    renumber: tuple[str, ...] = option(
        "--renumber COLUMN",
        "Replace each value, such as an id, by a number from 1 up, drawn at random.",
        Section.COPY,
        default=(),
        check=texts,
    )
    shuffle: bool = option(
        "--shuffle", "Write the rows in a random order.", Section.COPY, default=False
    )
    blank: str | None = option(
        "--blank TOKEN",
        "What a blank is written as in text, such as NA for R.",
        Section.COPY,
        check=text,
    )


@dataclass(frozen=True)
class ReleaseReport(Options):
    report: str | None = option(
        "--report FILE.html",
        "Write the page for whoever signs the release: risk and usefulness, before and after.",
        Section.BASICS,
        check=text,
    )
    redact: bool = option(
        "--redact", "Leave values out of the page of --report.", Section.COPY, default=False
    )
