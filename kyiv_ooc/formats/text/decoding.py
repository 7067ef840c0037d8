"""Turning a stream's bytes into UTF-8, whatever their encoding, or saying where that fails."""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from kyiv_ooc.errors import InputError
from kyiv_ooc.formats.sources import Stream
from kyiv_ooc.table.cells import MAX_ROW_BYTES
from kyiv_ooc.tuning import tuning

_MARKS = {
    "utf-32-le": codecs.BOM_UTF32_LE,
    "utf-32-be": codecs.BOM_UTF32_BE,
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
    "utf-8": codecs.BOM_UTF8,
}
_LINE_BREAK = re.compile(rb"\r\n?|\n")
_HIGH_BYTES = bytes(range(0x80, 0x100))
_CYRILLIC = bytes(range(0xC0, 0x100)) + "ЁёЄєІіЇїҐґЎў№«»\N{EM DASH}".encode("cp1251")
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19]")
_HIGH_RUN = re.compile(rb"[\x80-\xff]+")
_UTF8_RUN = re.compile(
    rb"[\xc2-\xf4](?<![\x80-\xff].)(?:(?<=[\xc2-\xdf])|(?<=[\xe0-\xef])[\x80-\xbf]"
    rb"|(?<=[\xf0-\xf4])[\x80-\xbf]{2})[\x80-\xbf]"
    rb"(?:(?:[\xc2-\xdf]|[\xe0-\xef][\x80-\xbf]|[\xf0-\xf4][\x80-\xbf]{2})[\x80-\xbf])*+"
    rb"(?![\x80-\xff])",
    re.DOTALL,
)
"""A whole run of non-ASCII bytes that is well-formed UTF-8, which a code page rarely gives."""


class Text:
    """A window of UTF-8 over a stream. With no encoding given, the first non-ASCII bytes decide."""

    def __init__(self, stream: Stream, encoding: str | None, name: str) -> None:
        self.name = name
        self.pending = bytearray()
        self.line = 1
        """The number of the line with which `pending` starts."""
        self.consumed = 0
        """The bytes of UTF-8 before `pending`."""
        self.ended = False
        self.guessed = False
        """Whether the encoding is a code page that nothing in the file names."""
        self._stream = stream
        self._held = b""
        start = stream.peek(4096)
        marked = next((name for name, mark in _MARKS.items() if start.startswith(mark)), None)
        self.mark = _MARKS[marked] if marked else b""
        if marked and encoding and not marked.startswith(encoding.removesuffix("-sig")):
            raise InputError(
                f"{name} starts with the byte-order mark of {marked}, but --encoding says "
                f"{encoding}. Leave --encoding out."
            )
        stream.read(len(self.mark))
        if encoding in ("utf-16", "utf-32") and not marked:
            encoding += "-be" if start[:1] == b"\0" else "-le"
        self._declared = encoding is not None or marked is not None
        self.encoding = marked or (encoding and encoding.removesuffix("-sig")) or _wide(start)
        """None while every byte has been ASCII."""
        self._decoder = codecs.getincrementaldecoder(self.encoding or "utf-8")()
        if self.encoding is None and len(_CONTROLS.findall(start)) > 2 + len(start) // 20:
            self._refuse_control_bytes(start, 0)

    def fill(self, size: int) -> None:
        """Read until `size` bytes are pending, or the stream ends."""
        while len(self.pending) < size and not self.ended:
            piece = self._stream.read(tuning().text_block_bytes)
            self.ended = len(piece) < tuning().text_block_bytes
            piece = self._as_utf8(piece)
            if (at := piece.find(0)) >= 0:
                self._refuse_control_bytes(piece, at)
            self.pending += piece

    def lines_ahead(self, size: int) -> bytes:
        """The whole lines in the next `size` bytes, or one longer line. Nothing is consumed.

        A line that is longer than any row may be is cut off.
        """
        self.fill(size + 1)
        pending = self.pending
        stop = pending.rfind(b"\n", 0, size) + 1
        stop = max(stop, pending.rfind(b"\r", stop, size - 1) + 1)  # never half of a CRLF
        if len(pending) <= size:
            stop = size
        while not stop:
            found = _LINE_BREAK.search(pending, size - 1)
            if found and found.end() < len(pending):
                stop = found.end()
            elif self.ended or len(pending) > MAX_ROW_BYTES + 2:
                stop = len(pending)
            self.fill(0 if stop else min(2 * len(pending), MAX_ROW_BYTES + 3))
        return bytes(memoryview(pending)[:stop])

    def consume(self, content: bytes) -> None:
        """Pass over the first of what `lines_ahead` gave."""
        del self.pending[: len(content)]
        self.consumed += len(content)
        self.line += count_lines(content)

    def take_lines(self, count: int) -> Iterator[bytes]:
        """Consume so many lines, paying no heed to quotes."""
        while count and (content := self.lines_ahead(tuning().text_block_bytes)):
            lines = content.splitlines(keepends=True)[:count]
            self.consume(b"".join(lines))
            count -= len(lines)
            yield from lines

    @property
    def is_verbatim(self) -> bool:
        """Whether the UTF-8 so far is the stream's own bytes."""
        return self.encoding in (None, "utf-8")

    def continue_at(self, consumed: int, line: int, encoding: str | None) -> None:
        """Forget what is pending. The caller has moved the stream to the start of that line."""
        self.consumed, self.line, self.ended, self._held = consumed, line, False, b""
        self.encoding = encoding
        self.pending.clear()
        self._decoder.reset()

    def restore(self, utf8: bytes) -> bytes:
        """Text from this stream as the bytes that it came from."""
        if self.encoding is None or self.is_verbatim:
            return utf8
        if self.guessed:
            table = codecs.charmap_build(_code_page(self.encoding))
            return codecs.charmap_encode(utf8.decode(), "strict", table)[0]
        return utf8.decode().encode(self.encoding)

    def _as_utf8(self, piece: bytes) -> bytes:
        if self._declared or (self.encoding not in (None, "utf-8") and not self.guessed):
            return self._decode(piece)
        piece, self._held = self._held + piece, b""
        if piece.isascii():
            return piece
        if not self.ended:  # keep each run of non-ASCII bytes whole, so that it can be judged
            whole = len(piece.rstrip(_HIGH_BYTES)) or len(piece)
            piece, self._held = piece[:whole], piece[whole:]
        if self.encoding is None and (run := _HIGH_RUN.search(piece)):
            is_whole = 2 * len(run[0]) < tuning().text_block_bytes
            self.guessed = is_whole and not _UTF8_RUN.match(piece, run.start())
            self.encoding = _likely_code_page(piece) if self.guessed else "utf-8"
            if self.encoding is None and 0 not in piece:
                raise InputError(
                    f"{self._place(piece[: run.start()])} is not UTF-8, and its code page cannot "
                    "be told. Name it with --encoding: cp1252 (Western), cp1250, cp1251, cp1253, "
                    "cp932 (Japanese), gb18030, big5 or cp949 (Korean), for example."
                )
        if self.encoding is None:  # only ASCII so far, or binary data that `fill` will refuse
            return piece
        if not self.guessed:
            return self._decode(piece)
        if 0 not in piece and (run := _UTF8_RUN.search(piece)):
            raise self._mixed(piece[: run.start()], "looks like UTF-8, but earlier text is not")
        return codecs.charmap_decode(piece, "strict", _code_page(self.encoding))[0].encode()

    def _decode(self, piece: bytes) -> bytes:
        try:
            return self._decoder.decode(piece, self.ended).encode()
        except UnicodeError as error:
            good = getattr(error, "object", b"")[: getattr(error, "start", 0)]
            if isinstance(good, bytes):
                good = good.decode(self.encoding or "utf-8", "replace")
            before = good.encode(errors="replace")
        if self.encoding == "utf-8" and not self._declared:
            if (at := piece.find(0)) >= 0:
                self._refuse_control_bytes(piece, at)
            raise self._mixed(before, "is not UTF-8, but earlier text is")
        raise InputError(
            f"{self._place(before)} is not valid {self.encoding}: the file is cut off, mixes "
            "encodings or has another one. Save it again as UTF-8, or give the right --encoding."
        )

    def _place(self, before: bytes) -> str:
        return f"{self.name}, line {self.line + count_lines(self.pending + before):,},"

    def _mixed(self, before: bytes, fault: str) -> InputError:
        return InputError(
            f"{self._place(before)} {fault}. With a mix of encodings one value would count as "
            "two. Save the file again as UTF-8, or, if it has only one, name it with --encoding."
        )

    def _refuse_control_bytes(self, piece: bytes, at: int) -> None:
        raise InputError(
            f"{self._place(piece[:at])} holds binary data, not text. Export the table as CSV or "
            "Parquet, or say what the file is with --input-format or --encoding."
        )


def count_lines(text: bytes | bytearray) -> int:
    """The number of line breaks, be they LF, CRLF or CR."""
    codes = np.frombuffer(text, np.uint8)  # NumPy counts several times faster than `bytes.count`
    breaks = codes == ord("\n")
    if b"\r" in text:
        returns = codes == ord("\r")
        breaks[1:] &= ~returns[:-1]
        breaks |= returns
    return int(np.count_nonzero(breaks))


def _wide(start: bytes) -> str | None:
    """UTF-16 or UTF-32 with no mark, known by the zeros in its delimiters and digits."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be") if 0 in start else ():
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(start)
        except UnicodeError:
            continue
        plain = 8 * sum(map(str.isascii, text)) > len(text)
        if plain and re.search("[\r\n,;\t|]", text) and not _CONTROLS.search(text.encode()):
            return encoding
    return None


def _likely_code_page(piece: bytes) -> str | None:
    """Western text has lone accented letters, and Cyrillic whole words of them. None if neither."""
    runs = _HIGH_RUN.findall(piece)[:1000]
    signs = b"".join(runs)
    in_words = sum(len(run) for run in runs if len(run) > 2)
    if 2 * in_words <= len(signs):
        return "cp1252"
    lower_case = sum(byte >= 0xE0 for byte in signs)
    if 50 * len(signs.translate(None, _CYRILLIC)) < len(signs) < 2 * lower_case:
        return "cp1251"
    return None


def _code_page(encoding: str) -> str:
    """A different character for every byte, so that a wrong guess cannot merge two values."""
    decoded = bytes(range(256)).decode(encoding, "replace")
    return "".join(chr(byte) if sign == "\ufffd" else sign for byte, sign in enumerate(decoded))
