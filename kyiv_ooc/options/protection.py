"""What `protect` may change, and how it writes the copy."""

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
        "Where a is blanked or coarsened, blank b too.",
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
