"""Telling the code page of text that is not Unicode, from the words that are not ASCII."""

import re
from contextlib import suppress
from itertools import islice

_WORD = re.compile(rb"[A-Za-z]{0,30}[\x80-\xff][@-z\x80-\xff]*")
_WESTERN = ("äöüßé", "àâæçéèêëîïôœùûü", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòù", "åäæéöø")
_ALPHABETS = {  # of the languages written in each Latin code page
    **dict.fromkeys(("cp1252", "mac_roman", "cp850"), _WESTERN),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíľňóôšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
    "cp1254": ("âçğıîöşûü",),
}
_OTHER_SCRIPTS = [
    *("cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"),
    *("cp932", "gb18030", "big5", "cp949"),
]
_SIGNS = "€£¥°±²³µ½¼¾×÷§©®™«»“”„…–—•·ºª‰¿¡\xa0"
_APOSTROPHES = "\u2018\u2019\xb4"


def guess_code_page(content: bytes) -> str | None:
    """The code page where one reading stands out or the likely ones agree, and else None."""
    if content.isascii():
        return None
    words = _words(content)
    foreign = sum(bool(re.search(rb"[\x80-\xff]{3}|^[\x80-\xff]{2}$", word)) for word in words)
    found = _other_script(words) if 2 * foreign > len(words) else _latin(words)
    with suppress(UnicodeDecodeError):
        if found and content.decode(found):
            return found
    return None


def likely_code_pages(content: bytes) -> list[str]:
    """Those to offer where none is certain."""
    return ["cp1252", *(name for name, _ in _ranked(_words(content))[:3]), "cp1250", "mac_roman"]


def _words(content: bytes) -> list[bytes]:
    lines = islice((line for line in content.splitlines() if not line.isascii()), 5000)
    return list(dict.fromkeys(word for line in lines for word in _WORD.findall(line)))[:2000]


def _latin(words: list[bytes]) -> str | None:
    """The code page that spells the words in one language. cp1252, the commonest, may also mix several."""
    readings = {page: b" ".join(words).decode(page, "replace") for page in _ALPHABETS}
    sound = {page: text for page, text in readings.items() if _well_formed(text)}
    fitting = [page for page, text in sound.items() if _one_language(text, _ALPHABETS[page])]
    if "cp1252" in (fitting or sound):
        return "cp1252"
    return fitting[0] if len({sound[page] for page in fitting}) == 1 else None


def _one_language(text: str, alphabets: tuple[str, ...]) -> bool:
    letters = {c for c in text.lower() if c.isalpha() and not c.isascii() and c not in _SIGNS}
    return any(letters <= set(alphabet) for alphabet in alphabets)


def _well_formed(text: str) -> bool:
    """No unknown sign, no sign or accented capital inside a word, and no piece of UTF-8."""
    known = all(c.isascii() or c.isalpha() or c in _SIGNS + _APOSTROPHES for c in text)
    inside = re.search(r"[^\W\d_][£¥±³½¼¾§©®™„”ºª‰¿¡€]+[^\W\d_]|[ÂÃ][\x80-\xbf]", text)
    triples = zip(text, text[1:], text[2:] + " ", strict=False)
    capital = any(
        a.isalpha() and b.isupper() and not b.isascii() and (a + c) != (a + c).upper() for a, b, c in triples
    )
    return known and not inside and not capital


def _other_script(words: list[bytes]) -> str | None:
    ranked = _ranked(words)
    stands_out = len(ranked) == 1 or (len(ranked) > 1 and ranked[0][1] - ranked[1][1] >= 0.15)
    return ranked[0][0] if stands_out else None


def _ranked(words: list[bytes]) -> list[tuple[str, float]]:
    """The code pages that give orderly text, by how much that looks like a language."""
    from charset_normalizer import from_bytes

    matches = from_bytes((b" ".join(words) + b" ") * 4, cp_isolation=_OTHER_SCRIPTS)
    return sorted(((m.encoding, m.coherence - m.chaos) for m in matches), key=lambda pair: -pair[1])
