"""A check of a MATLAB v5 variable's tags, which SciPy trusts and can crash on."""

from __future__ import annotations

import math
import struct
import zlib
from pathlib import Path
from typing import IO

_SIZES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_COMPRESSED, _COMPLEX, _CHUNK = 15, 0x800, 2**20


class _Stream:
    """The bytes of one top-level element, unpacked as they are read."""

    def __init__(self, file: IO[bytes], order: str, packed: bool) -> None:
        self._file, self._order = file, order
        self._inflater = zlib.decompressobj() if packed else None

    def read(self, size: int) -> bytes:
        if self._inflater is None:
            data = self._file.read(size)
        else:
            data = b""
            while len(data) < size and not self._inflater.eof:
                source = self._inflater.unconsumed_tail or self._file.read(_CHUNK)
                data += (part := self._inflater.decompress(source, size - len(data)))
                if not source and not part:
                    break
        if len(data) < size:
            raise EOFError("the variable ends early")
        return data

    def element(self, keep: bool = True) -> tuple[int, int, bytes]:
        """The type and size of the next element, and its content if that is wanted."""
        tag = self.read(8)
        kind, size = struct.unpack(self._order + "II", tag)
        if kind >> 16:
            return kind & 0xFFFF, kind >> 16, tag[4 : 4 + (kind >> 16)]
        if keep:
            return kind, size, self.read(min(size + -size % 8, _CHUNK))[:size]
        for start in range(0, size + -size % 8, _CHUNK):
            self.read(min(size + -size % 8 - start, _CHUNK))
        return kind, size, b""


def require_sound(path: Path, name: str) -> None:
    """Raise unless the numbers stored for `name` have a known type and its declared size."""
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(order + "II", tag)
            end, stream = file.tell() + size, _Stream(file, order, kind == _COMPRESSED)
            if kind == _COMPRESSED:
                stream.read(8)
            flags, dimensions, label = (stream.element()[2] for _ in range(3))
            if label.decode("latin1") == name:
                count = math.prod(struct.unpack(f"{order}{len(dimensions) // 4}i", dimensions))
                for _ in range(2 if struct.unpack(order + "I", flags[:4])[0] & _COMPLEX else 1):
                    kind, size, _content = stream.element(keep=False)
                    if kind not in _SIZES or size != count * _SIZES[kind]:
                        raise ValueError("the numbers do not fit the declared shape")
                return
            file.seek(end)
