"""The encoding of text files as people save them."""

from __future__ import annotations

import codecs


def detect_encoding(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show. The codec drops a byte-order mark."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Our files are mostly ASCII, whose wide forms have zero bytes on one side.
    even, odd = head[0:64:2].count(0), head[1:64:2].count(0)
    if 2 * max(even, odd) > len(head[:64]) // 2:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"
