"""File names in a descriptor's encoding. Nothing can be imported in the sandbox, so the codecs are taken here."""

from __future__ import annotations

import contextlib
import os
import re
import unicodedata
from encodings import cp932, cp949, cp950, cp1250, cp1251, cp1252, gbk, latin_1, utf_8

_CODECS = {
    name: module.getregentry()
    for module, names in (
        (utf_8, "utf8"),
        (cp1250, "windows1250 cp1250"),
        (cp1251, "windows1251 cp1251"),
        (cp1252, "windows1252 cp1252"),
        (latin_1, "iso88591 latin1"),
        (gbk, "gbk gb2312 windows936 windows9362000 cp936"),
        (cp932, "shiftjis sjis windows31j windows932 cp932"),
        (cp949, "windows949 windows9492000 euckr cp949"),
        (cp950, "big5 windows950 windows9502000 cp950"),
    )
    for name in names.split()
}


def readings(name: bytes, encoding: str) -> list[str]:
    """What a name may stand for: as declared, byte for byte as for qemu, or with accents as macOS stores them."""
    found = [os.fsdecode(name)]
    if codec := _CODECS.get(_key(encoding)):
        with contextlib.suppress(UnicodeError):
            found.insert(0, os.fsdecode(codec.decode(name)[0].encode()))
    return list(dict.fromkeys([*found, *(unicodedata.normalize(form, found[0]) for form in ("NFC", "NFD"))]))


def spelling(name: str, encoding: str) -> bytes | None:
    """None if a descriptor in that encoding cannot hold the name."""
    plain, key = os.fsencode(name), _key(encoding)
    if re.search(rb'["\r\n\\]', plain):
        return None
    if plain.isascii() or key == "utf8":
        return plain
    with contextlib.suppress(KeyError, UnicodeError):
        return bytes(_CODECS[key].encode(plain.decode())[0])
    return None


def _key(encoding: str) -> str:
    return re.sub(r"[^a-z0-9]", "", encoding.lower())
