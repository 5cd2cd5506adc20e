"""A walk over the tags of a MATLAB v5 file.

SciPy reads the numbers. But it trusts the tags and can crash on them, cannot list a file that holds
an object, and does not say what a cell or a struct holds before it has allocated all of it.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from .entries import MAX_BYTES, MAX_CELLS

NUMBERS = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
CELL, STRUCT, CHAR, OPAQUE = 1, 2, 4, 17

_SIZES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_MATRIX, _COMPRESSED, _COMPLEX, _LOGICAL, _CHUNK, _DEPTH = 14, 15, 0x800, 0x200, 2**20, 16


@dataclass
class Node:
    """A variable, a cell or a field. A cell's children go by the name ""."""

    kind: int
    shape: tuple[int, ...] = (0, 0)
    name: str = ""
    is_complex: bool = False
    is_logical: bool = False
    children: dict[str, list[Node]] = field(default_factory=dict)
    size: int = 0  # Bytes, once it is read.


class _Stream:
    """The bytes of one top-level element, unpacked as they are read."""

    def __init__(self, file: IO[bytes], order: str, packed: bool) -> None:
        self._file, self._order, self._position, self._nodes = file, order, 0, 0
        self._inflater = zlib.decompressobj() if packed else None

    def read(self, size: int) -> bytes:
        if self._inflater is None:
            data = self._file.read(size)
        else:
            data = b""
            while len(data) < size and not self._inflater.eof:
                source = self._inflater.unconsumed_tail or self._file.read(2**14)
                data += (part := self._inflater.decompress(source, size - len(data)))
                if not source and not part:
                    break
        if len(data) < size:
            raise EOFError("the variable ends early")
        self._position += size
        if self._position > MAX_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_BYTES / 2**30:g} GiB")
        return data

    def _skip(self, size: int) -> None:
        for start in range(0, size, _CHUNK):
            self.read(min(size - start, _CHUNK))

    def _numbers(self, code: str, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(data) // 4}{code}", data)

    def _element(self, keep: bool = True) -> tuple[int, int, bytes]:
        """The type and size of the next element, and its content if that is wanted."""
        tag = self.read(8)
        kind, size = self._numbers("I", tag)
        if kind >> 16:
            return kind & 0xFFFF, kind >> 16, tag[4 : 4 + (kind >> 16)]
        if keep and size <= _CHUNK:
            return kind, size, self.read(size + -size % 8)[:size]
        self._skip(size + -size % 8)
        return kind, size, b""

    def header(self) -> Node:
        flags = self._numbers("I", self._element()[2])[0]
        shape = (1, 1) if flags & 0xFF == OPAQUE else self._numbers("i", self._element()[2])
        if min(shape) < 0:
            raise ValueError("a size is negative")
        name = self._element()[2].decode("latin1")
        return Node(flags & 0xFF, shape, name, bool(flags & _COMPLEX), bool(flags & _LOGICAL))

    def _child(self, depth: int) -> Node:
        kind, size = self._numbers("I", self.read(8))
        end, self._nodes = self._position + size, self._nodes + 1
        if kind != _MATRIX or depth > _DEPTH or self._nodes > MAX_CELLS:
            raise ValueError(f"it has a wrong tag, or over {MAX_CELLS:,} cells or {_DEPTH} levels")
        node = self.body(self.header(), depth) if size else Node(6)
        if node.kind == OPAQUE:  # Two more names, and the numbers that identify the object.
            self._element()
            self._element()
            self._child(depth + 1)
        if self._position != end:
            raise ValueError("it holds something that is not numbers, text, cells or structs")
        return node

    def body(self, node: Node, depth: int = 0) -> Node:
        """Raise unless all that is stored has a known type and its declared size."""
        count = math.prod(node.shape)
        if node.kind in NUMBERS or node.kind == CHAR:
            for _ in range(2 if node.is_complex else 1):
                kind, size, _content = self._element(keep=False)
                fits = size >= count if node.kind == CHAR else size == count * _SIZES.get(kind, 0)
                if kind not in _SIZES or not fits or (kind > 15 and node.kind != CHAR):
                    raise ValueError("the numbers do not fit the declared shape")
            node.size = count * (16 if node.is_complex else 8)
        elif node.kind in (CELL, STRUCT):
            names = [""]
            if node.kind == STRUCT:
                (width,), text = self._numbers("i", self._element()[2]), self._element()[2]
                starts = range(0, len(text), max(width, 1))
                names = [text[i : i + width].split(b"\0")[0].decode("latin1") for i in starts]
            if count > MAX_CELLS:
                raise ValueError(f"it has over {MAX_CELLS:,} cells")
            for name in names * count:
                node.children.setdefault(name, []).append(child := self._child(depth + 1))
                node.size += child.size
        return node


def variables(path: Path) -> Iterator[tuple[Node, _Stream]]:
    """Each variable's header, and the stream from which its `body` can be checked."""
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(order + "II", tag)
            end, stream = file.tell() + size, _Stream(file, order, kind == _COMPRESSED)
            if kind == _COMPRESSED:
                stream.read(8)
            yield stream.header(), stream
            file.seek(end)
