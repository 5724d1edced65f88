"""Decodes Zarr chunks straight into a reused buffer, for the codec chains that archives really use."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import google_crc32c
import numcodecs
import numcodecs.blosc
import numpy as np

numcodecs.blosc.use_threads = False  # There is one worker to a core already.

_COMPRESSORS = ("blosc", "zstd", "lz4", "gzip", "zlib", "bz2")
_PLAIN_INDEX = ["bytes", "crc32c"]
_CRC_OF_CHECKED_CONTENT = 0x48674BC7  # Any content followed by its own CRC has this CRC, which saves a copy.


@dataclass(frozen=True)
class Decoder:
    """An optional transposition, then bytes, an optional compressor and an optional checksum."""

    dtype: np.dtype  # with the stored byte order
    transposed: bool
    compressor: str | None
    checksum: bool = False
    index_first: bool = False  # of a shard

    def decode(self, stored: bytes, buffer: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """`buffer` is a uint8 array of the chunk's size. The result is a view of it."""
        encoded = without_checksum(stored) if self.checksum else memoryview(stored)
        if self.compressor == "blosc":
            # Blosc trusts its header, and would read past the end of a truncated chunk.
            if len(encoded) < 16 or struct.unpack_from("<I4xI", encoded, 4) != (buffer.size, len(encoded)):
                raise ValueError("it is truncated or is not a Blosc chunk of this shape")
            numcodecs.blosc.decompress(encoded, buffer)
        elif self.compressor == "zstd" and _zstd_size(encoded) == buffer.size:
            numcodecs.zstd.decompress(encoded, buffer)
        else:
            plain = numcodecs.get_codec({"id": self.compressor}).decode(encoded) if self.compressor else encoded
            if len(plain) != buffer.size:
                raise ValueError(f"it holds {len(plain)} bytes where {buffer.size} are expected")
            buffer[:] = np.frombuffer(plain, np.uint8)
        return buffer.view(self.dtype).reshape(shape, order="F" if self.transposed else "C")


def _zstd_size(frame: memoryview) -> int | None:
    """The size that a frame declares (RFC 8878, 3.1.1.1). A short one would leave old data in the buffer."""
    if len(frame) < 14 or frame[4] & 3:
        return None
    single_segment = frame[4] >> 5 & 1
    width = (single_segment, 2, 4, 8)[frame[4] >> 6]
    field = frame[6 - single_segment : 14][:width]
    return int.from_bytes(field, "little") + (256 if width == 2 else 0) if width else None


def crc32c(content: bytes) -> bytes:
    return struct.pack("<I", google_crc32c.value(content))


def without_checksum(encoded: bytes) -> memoryview:
    if google_crc32c.value(encoded) != _CRC_OF_CHECKED_CONTENT:
        raise ValueError("its checksum is wrong")
    return memoryview(encoded)[:-4]


def plain_decoder(metadata: Mapping[str, Any], dtype: np.dtype) -> Decoder | None:
    """None where the chain holds anything else; Zarr then does the decoding."""
    if metadata["zarr_format"] == 3:
        return _from_chain(list(metadata["codecs"]), dtype)
    compressor = (metadata["compressor"] or {}).get("id")
    if metadata["filters"] or compressor not in (None, *_COMPRESSORS):
        return None
    return Decoder(np.dtype(metadata["dtype"]), metadata["order"] == "F", compressor)


def _from_chain(chain: list[Mapping[str, Any]], dtype: np.dtype) -> Decoder | None:
    names = [codec["name"].removeprefix("numcodecs.") for codec in chain]
    settings = {name: codec.get("configuration", {}) for name, codec in zip(names, chain, strict=True)}
    if names == ["sharding_indexed"]:
        shard = settings["sharding_indexed"]
        inner = _from_chain(list(shard["codecs"]), dtype)
        nested = any(codec["name"] == "sharding_indexed" for codec in shard["codecs"])
        index = shard["index_codecs"]
        if inner is None or nested or [codec["name"] for codec in index] != _PLAIN_INDEX or _is_big(index[0]):
            return None
        return replace(inner, index_first=shard.get("index_location") == "start")
    compressor = next((name for name in names if name in _COMPRESSORS), None)
    if "bytes" not in names or names != [n for n in ("transpose", "bytes", compressor, "crc32c") if n in names]:
        return None
    transposed = tuple(settings.get("transpose", {}).get("order", ())) == (1, 0)
    order = dtype.newbyteorder(">" if _is_big(chain[names.index("bytes")]) else "<")
    return Decoder(order, transposed, compressor, "crc32c" in names)


def _is_big(codec: Mapping[str, Any]) -> bool:
    return codec.get("configuration", {}).get("endian") == "big"
