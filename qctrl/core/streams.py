"""Standard output and standard error, wrapped so that a failure to write cannot end a run."""

from __future__ import annotations

import contextlib
import os
import sys
import unicodedata
from collections.abc import Iterator
from typing import Any, TextIO

_ASCII_SPELLINGS = {
    **{"×": "x", "·": "*", "−": "-", "±": "+/-", "√": "sqrt", "²": "^2", "³": "^3"},
    **{"≈": "~", "≤": "<=", "≥": ">=", "→": "->", "…": "...", "–": "-"},
}


@contextlib.contextmanager
def forgiving_streams() -> Iterator[None]:
    """Make `sys.stdout` and `sys.stderr` tolerate write errors within a block.

    Characters that the encoding lacks are spelled out, and a closed pipe only ends the output.
    """
    before = sys.stdout, sys.stderr
    sys.stdout, sys.stderr = (stream and _ForgivingStream(stream) for stream in before)
    try:
        yield
    finally:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        sys.stdout, sys.stderr = before


class _ForgivingStream:
    """A text stream that raises no error for an unknown character or a failed write."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._discarding_on_error():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                self._stream.write(
                    "".join(_transliterate(character, self._stream.encoding) for character in text)
                )
        return len(text)

    def flush(self) -> None:
        with self._discarding_on_error():
            self._stream.flush()

    @contextlib.contextmanager
    def _discarding_on_error(self) -> Iterator[None]:
        """Redirect the stream to the null device if a write in the block fails."""
        try:
            yield
        except OSError as error:
            # What is still buffered needs somewhere to go, or Python fails on it at exit.
            null_device = os.open(os.devnull, os.O_WRONLY)
            os.dup2(null_device, self._stream.fileno())
            os.close(null_device)
            if not isinstance(error, BrokenPipeError):
                print(f"warning: the rest of the output is lost: {error.strerror}", file=sys.stderr)


def _transliterate(character: str, encoding: str) -> str:
    """Return `character` if `encoding` has it, and otherwise an ASCII spelling of it.

    Examples are x for ×, omega for ω, and the escape \\u27e8 for ⟨.
    """
    with contextlib.suppress(UnicodeEncodeError):
        character.encode(encoding)
        return character
    if (name := unicodedata.name(character, "")).startswith("GREEK"):
        letter = name.partition(" WITH ")[0].removesuffix(" SYMBOL").split()[-1]
        return letter.capitalize() if character.isupper() else letter.lower()
    return _ASCII_SPELLINGS.get(character) or character.encode("ascii", "backslashreplace").decode()
