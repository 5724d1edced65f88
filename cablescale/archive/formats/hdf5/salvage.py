"""Shows HDF5 a file that was cut short or never closed as one that it will open. The file itself is not changed.

The layouts are those of the HDF5 File Format Specification, version 3: II.A for the superblock, and IV.A.1.b and
IV.A.2.q for object headers and their continuations.
"""

import io
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512  # the superblock lies at 0, or at this times a power of two
_SUPERBLOCK_BYTES = 96  # enough for the fields that are read here
_CHECKSUM_BYTES = 4
_CONTINUATION = 0x10  # the type of the message that says where a header goes on
_MAX_HEADER_BYTES = 2**16  # the most that one empty message can fill
_WORD = 0xFFFFFFFF

Read = Callable[[int, int], bytes]  # (offset, count); it gives fewer at the end of the file


class CutOff(OSError):
    """What was asked for lies in the part of a truncated file that is lost."""


class Superblock(NamedTuple):
    offset: int
    content: bytes  # of versions 2 and 3, without the checksum
    stated_bytes: int  # the size of the file when it was last flushed
    root: int | None  # the offset of the root group's header, where it can be mended

    @property
    def is_open(self) -> bool:
        """Whether a writer has it open, or died with it open. Only version 3 records that."""
        return bool(self.content) and self.content[8] >= 3 and self.content[11] != 0


def find_superblock(read: Read, size: int) -> Superblock | None:
    offset = 0
    while offset + _SUPERBLOCK_BYTES <= size:
        block = read(offset, _SUPERBLOCK_BYTES)
        if block.startswith(SIGNATURE):
            return _parse_superblock(offset, block)
        offset = max(_SMALLEST_USER_BLOCK, 2 * offset)
    return None


def _parse_superblock(offset: int, block: bytes) -> Superblock:
    version = block[8]
    width = block[9] if version >= 2 else block[13]
    first = {0: 24, 1: 28}.get(version, 12)
    # Every version has four addresses here, of which the third is the end of the file.
    addresses = [int.from_bytes(block[first + n * width : first + (n + 1) * width], "little") for n in range(4)]
    if version >= 2:
        root = addresses[3]
        content = block[: first + 4 * width]
    else:
        root = int.from_bytes(block[first + 5 * width : first + 6 * width], "little")
        content = b""
    return Superblock(offset, content, addresses[2], offset + root if width == 8 else None)


class Salvaged(io.RawIOBase):
    """As long as its superblock says, and marked as closed. Reading what is not there raises `CutOff`.

    HDF5's own driver would answer such a read with zeros.
    """

    def __init__(self, read: Read, size: int, superblock: Superblock) -> None:
        self._read = read
        self._size = max(size, superblock.stated_bytes)
        self._position = 0
        self._patches: dict[int, bytes] = {}
        if superblock.is_open:
            self._patches[superblock.offset] = _as_closed(superblock, self._size)
        if size < superblock.stated_bytes:
            self._patches.update(_empty_root_continuations(read, size, superblock))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        start = self._position
        count = min(len(out), max(0, self._size - start))
        stored = self._read(start, count)
        out[: len(stored)] = stored
        filled = len(stored)
        for offset, patch in self._patches.items():
            first = max(offset - start, 0)
            stop = min(offset + len(patch) - start, count)
            if first < stop and first <= filled:
                out[first:stop] = patch[start + first - offset : start + stop - offset]
                filled = max(filled, stop)
        if filled < count:
            raise CutOff("it lies past the end of the file")
        self._position += count
        return count


def _as_closed(superblock: Superblock, size: int) -> bytes:
    content = bytearray(superblock.content)
    width = content[9]
    content[11] = 0
    content[12 + 2 * width : 12 + 3 * width] = size.to_bytes(width, "little")  # a writer updates this only at times
    return _with_checksum(bytes(content))


def _empty_root_continuations(read: Read, size: int, superblock: Superblock) -> Iterator[tuple[int, bytes]]:
    """Stand-ins for the lost parts of the root group's header, without which nothing in the file can be opened.

    h5netcdf adds an attribute to the root when it closes a file, so that header often ends behind all the data.
    """
    prefix = b"" if superblock.root is None else read(superblock.root, 34)
    if superblock.root is None or len(prefix) < 34 or not prefix.startswith(b"OHDR"):
        return
    flags = prefix[5]
    at = 6 + (16 if flags & 0x20 else 0) + (4 if flags & 0x10 else 0)  # past the times and the limits on attributes
    width = 1 << (flags & 3)
    message_prefix = 6 if flags & 0x04 else 4
    waiting = [(superblock.root + at + width, int.from_bytes(prefix[at : at + width], "little"))]
    seen = set()
    while waiting:
        first, count = waiting.pop()
        for address, length in _continuations(read(first, min(count, _MAX_HEADER_BYTES)), message_prefix):
            offset = superblock.offset + address
            room = length - len(b"OCHK") - _CHECKSUM_BYTES
            if offset in seen or not message_prefix <= room < _MAX_HEADER_BYTES:
                continue
            seen.add(offset)
            if offset + length <= size:
                waiting.append((offset + len(b"OCHK"), room))
            else:
                empty_message = struct.pack("<BH", 0, room - message_prefix).ljust(room, b"\0")
                yield offset, _with_checksum(b"OCHK" + empty_message)


def _continuations(messages: bytes, prefix_bytes: int) -> Iterator[tuple[int, int]]:
    at = 0
    while at + prefix_bytes + 16 <= len(messages):
        kind, count = struct.unpack_from("<BH", messages, at)
        if kind == _CONTINUATION:
            yield struct.unpack_from("<QQ", messages, at + prefix_bytes)
        at += prefix_bytes + count


def _with_checksum(content: bytes) -> bytes:
    return content + struct.pack("<I", lookup3(content))


def lookup3(content: bytes) -> int:
    """Bob Jenkins's hash of that name, with which HDF5 checks its metadata. `content` is not empty."""
    padded = content + bytes(-len(content) % 12)
    state = [(0xDEADBEEF + len(content)) & _WORD] * 3
    for number, words in enumerate(struct.iter_unpack("<3I", padded)):
        for step, bits in enumerate((4, 6, 8, 16, 19, 4) if number else ()):
            own = step % 3
            following = (step + 1) % 3
            last = (step + 2) % 3
            state[own] = ((state[own] - state[last]) & _WORD) ^ _rotated(state[last], bits)
            state[last] = (state[last] + state[following]) & _WORD
        state = [(value + word) & _WORD for value, word in zip(state, words, strict=True)]
    for step, bits in enumerate((14, 11, 25, 16, 4, 14, 24)):
        own = (step + 2) % 3
        other = (step + 1) % 3
        state[own] = ((state[own] ^ state[other]) - _rotated(state[other], bits)) & _WORD
    return state[2]


def _rotated(word: int, bits: int) -> int:
    return (word << bits | word >> (32 - bits)) & _WORD
