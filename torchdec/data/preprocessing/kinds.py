"""What kind of column each is, judged once from all training files."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchdec.common.text import fold, listed
from torchdec.data.preprocessing.census import FEW_VALUES, census
from torchdec.data.preprocessing.poll import Poll
from torchdec.data.preprocessing.readings import DATE, DAY_AND_MONTH, DURATION, QUANTITY, Reading, unit_of
from torchdec.data.table import SEPARATOR, Column, Level, Table, name_key

COUNTER = "counts the rows"

_FEW_ROWS = 8  # in fewer, values differ or count up by chance
_FEW_WORDS = 3  # that a table uses for "no value"
_ID = re.compile(r"(^|.* )(id|uuid|guid)|id .*")
_NUMBERING = re.compile(
    r"index|idx|key|#|n[or]\.?|row ?(names?|n[or]|number)?|unnamed: 0"
)  # or a measurement
_CODE = re.compile(r"(^|.* )(zip|(zip|post|postal) ?code)")
_MEASURE = re.compile(r"(^|.* )(year|age|time|day|week|month|hour|dose|t|x)s?")  # may well count up
_PADDED = re.compile(rf"{SEPARATOR} *0[0-9]+ *{SEPARATOR}")


def names_an_id(name: str, *, surely: bool = False) -> bool:
    key = name_key(re.sub(r"(?<=[a-z])(?=I[dD]$)|\.(?=.)", " ", name))
    return bool(_ID.fullmatch(key) or (not surely and _NUMBERING.fullmatch(key)))


def counts_rows(numbers: np.ndarray) -> bool:
    """Whole numbers without repeats that nearly fill their range, or half of it if they rise."""
    span = np.ptp(numbers) + 1 if np.isfinite(numbers).all() else np.inf
    if not len(numbers) <= span <= 2 * len(numbers) or (numbers % 1).any():
        return False
    return bool((np.diff(numbers) > 0).all() or len(np.unique(numbers)) == len(numbers) >= 0.9 * span)


@dataclass
class Profile:
    """One column over all files. Words are cells that hold neither a number nor a sign for a missing one."""

    name: str
    files: tuple[dict[str, Any], ...]

    def total(self, key: str) -> Any:
        return sum(file[key] for file in self.files)

    def union(self, key: str) -> set[Any]:
        return set().union(*(file[key] for file in self.files))


@dataclass
class Judge:
    """Gives each column a `Reading`, or else the reason to leave it out, and collects what to tell."""

    poll: Poll
    pick: Callable[[Table], dict[str, Column]]
    day_first: bool | None
    decimal: str | None
    said: dict[str, list[str]] = field(default_factory=dict)

    def profiles(self, names: list[str]) -> list[Profile]:
        answers = self.poll(lambda table: [_profile(c) for c in map(self.pick(table).__getitem__, names)])
        return list(map(Profile, names, zip(*answers, strict=True)))

    def notes(self) -> list[str]:
        return [f"{what}: {listed(columns, 20)}" for what, columns in self.said.items()]

    def say(self, what: str, column: str) -> None:
        self.said.setdefault(what, []).append(column)

    def feature(self, column: Profile) -> Reading | str:
        name, numbers, words = column.name, column.total("numbers"), column.total("words")
        if not numbers + words:
            return "empty"
        if not words and not column.total("nominal") and not column.total("fractions"):
            counter = all(file["counter"] for file in column.files)
            long = max(file["numbers"] for file in column.files) >= _FEW_ROWS
            if counter and long and not _MEASURE.fullmatch(name_key(name)):
                return COUNTER
        rising = all(file["rising"] for file in column.files)
        coded = (
            names_an_id(name, surely=not rising) or _CODE.fullmatch(name_key(name)) or column.total("padded")
        )
        coded = coded and not column.total("fractions")
        if not coded and (reading := self.measurement(column)):
            return reading
        spellings = self.spellings(name)
        distinct, present = len({level for level, _ in spellings} - {""}), numbers + words
        if 2 * distinct > present > 20 or distinct == present >= _FEW_ROWS:
            return "an id or free text"
        if not words and not column.total("nominal"):
            self.say("codes, read as categories (--numeric reads them as numbers)", name)
        return self.category(name, spellings)

    def measurement(self, column: Profile, *, forced: bool = False) -> Reading | None:
        """The reading under which the cells are values, but for some that say that there is none."""
        name, numbers, words = column.name, column.total("numbers"), column.total("words")
        nominal = column.total("nominal") and not forced
        if not words:
            return None if nominal else Reading("number")
        forms: Counter[str] = sum((file["forms"] for file in column.files), Counter())
        form, count = max(sorted(forms.items()), key=lambda pair: pair[1], default=("", 0))
        if count < numbers or not count:
            form, count, values = "", 0, len(column.union("values"))
            measured = values > 2 and column.total("fractions")
            varied = values > 2 and 2 * values > numbers > words
            if nominal or not (numbers and (forced or varied or values > FEW_VALUES or measured)):
                return None
        elif nominal and form != "date":
            return None
        rest = set().union(*self.poll(lambda table: _other_words(self.pick(table)[name], form)))
        few = len(rest) <= _FEW_WORDS
        if form:  # beside FWD and RWD, 4WD is no quantity
            values = len(column.union("some words") - rest)
            few &= (values > FEW_VALUES or 2 * values > count > 2) and not any(map(_form, rest))
        rare = 10 * (words - count) <= numbers + words
        if not (forced or few or rare or (not form and column.total("fractions") and words < numbers)):
            return None
        if rest:
            shown = listed(map(repr, sorted(rest)), 5)
            self.say("words read as missing (--categorical keeps them)", f"{name} ({shown})")
        reading = Reading("number", missing=sorted(rest))
        if form in ("date", "duration"):
            reading.kind, reading.day_first = form, form == "date" and self._day_comes_first(column)
            order = ", day first" if reading.day_first else ", month first" if column.union("orders") else ""
            self.say(f"{form}s, read as {'days' if form == 'date' else 'seconds'}{order}", name)
        elif form:
            reading.unit, reading.decimal = form.strip(), self.decimal
            self.say("numbers with a unit", f"{name} ({reading.unit})")
        return reading

    def spellings(self, name: str) -> Counter[tuple[Level, str]]:
        return sum(self.poll(lambda table: self.pick(table)[name].writings()), Counter())

    def category(
        self, name: str, spellings: Counter[tuple[Level, str]], *, exact: bool = False, target: bool = False
    ) -> Reading:
        """Spellings of one level are one category, unless they look meant, or `exact` says that they are."""
        groups: dict[Level, dict[str, int]] = {}
        for (level, text), count in sorted(spellings.items(), key=lambda pair: (-pair[1], pair[0][1])):
            groups.setdefault(level, {})[text] = count
        apart = []
        for level, texts in groups.items():
            counts = list(texts.values())
            if level == "":
                apart += ["NA"] * ("NA" in texts and (exact or (len(texts) > 1 and not target)))
            elif len(texts) == 1:
                continue
            elif isinstance(level, str):
                code = len(level) <= 2 and level not in ("no", "ok") and 4 * counts[1] >= counts[0] > 1
                apart += list(texts) if exact or code else []
            elif isinstance(level, float):  # versions, like 1.1 and 1.10
                apart += [text for text in texts if text != str(level) and text.rstrip("0") == str(level)]
            elif exact:
                apart += [text for text in texts if re.fullmatch("0[0-9]+", text)]
        if apart:
            self.say("spellings kept apart", f"{name} ({listed(map(repr, sorted(apart)))})")
        return Reading("category", apart=sorted(apart))

    def _day_comes_first(self, column: Profile) -> bool:
        orders = column.union("orders")
        shown = orders - {"either"}
        if len(shown) == 1:
            return shown == {"day"}
        if orders and self.day_first is None:
            word = next(file["first word"] for file in column.files if file["words"])
            raise ValueError(
                f"{word}, and the dates do not tell whether the day or the month comes first: pass "
                "--day-first or --no-day-first"
            )
        return bool(orders and self.day_first)


def _profile(column: Column) -> dict[str, Any]:
    numbers, words = column.numbers, _words(column)
    finite = numbers[np.isfinite(numbers)]
    fractions = bool((finite != np.rint(finite)).any())
    forms: Counter[str] = Counter()
    for word, count in words.items():
        forms[_form(word)] += count
    del forms[""]
    dates = filter(None, map(DAY_AND_MONTH.fullmatch, words if "date" in forms else ()))
    # A column of single digits is too short to hold a leading zero, and is spared the search.
    text = "" if fractions or len(column.text or "") < 2 * len(finite) else column.text or ""
    return census(column) | {
        "fractions": fractions,
        "counter": not fractions and counts_rows(numbers),
        "padded": not words and bool(_PADDED.search(f"{SEPARATOR}{text}{SEPARATOR}")),
        "some words": set(sorted(words)[: FEW_VALUES + 1 + _FEW_WORDS]),
        "rising": bool((numbers[1:] > numbers[:-1]).all()),
        "forms": forms,
        "orders": {
            "day" if int(m[1]) > 12 or m[2] == "." else "month" if int(m[3]) > 12 else "either" for m in dates
        },
    }


def _words(column: Column) -> Counter[str]:
    cells = column.cells() if len(column.words) else []
    words: Counter[str] = Counter()
    for cell, count in Counter(cells[row] for row in column.words.tolist()).items():
        words[fold(cell)] += count
    return words


def _other_words(column: Column, form: str) -> set[str]:
    """Some of those without that form: enough to tell a few from many."""
    return set(sorted(word for word in _words(column) if not form or _form(word) != form)[:50])


def _form(word: str) -> str:
    """Is "date", "duration", a unit after a blank, or nothing."""
    if len(word) > 50:
        return ""
    if found := DAY_AND_MONTH.fullmatch(word):  # or a code, like 20-45-77
        low, high = sorted((int(found[1]), int(found[3])))
        return "date" if 1 <= low <= 12 and high <= 31 else ""
    if DATE.fullmatch(word):
        return "date"
    quantity = QUANTITY.fullmatch(word)
    if DURATION.fullmatch(word) and not (quantity and quantity[2] == "m"):
        return "duration"
    return f" {unit_of(quantity)}" if quantity else ""
