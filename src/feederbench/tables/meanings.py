"""What the numbers under a header, or beside a meter's name, are: power, energy or weather."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from feederbench.arrays import Floats, Indices
from feederbench.tables.headers import Unit, split_remark, split_unit, word
from feederbench.tables.table import Table

# From a user's spelling to the model's own name, or to None if the model has no such name.
Resolve: TypeAlias = Callable[[str], str | None]

_WEATHER = {
    "temperature": re.compile(
        r"(air|outdoor|outside|ambient|drybulb)*temp(erature?)?(in)?(deg|degrees?)?"
        r"(c|f|k|celsius|fahrenheit)?"
    ),
    "humidity": re.compile(r"(outdoor|rel|relative)*humidity(in)?(pct|percent|percentage)?|rh"),
}
_ACTIVE = re.compile(
    r"(value|reading|power|active|activepower|energy|load|demand|consumption|usage|p|wert)s?"
)
_REACTIVE = re.compile(r"q|reactive(power|energy)?")
_NO_LOAD = re.compile(
    r"id|sum|(grand)?total|(wind(speed|direction)|irradiance|pressure|precipitation|dewpoint).*"
)
_TAGS = re.compile(r"units?|uom|quantity|type|variable|measurement|channel")


@dataclass(frozen=True)
class Meaning:
    """A series' name and kind."""

    label: str  # as it was written
    name: str
    unit: Unit | None = None  # None if it is not stated
    reactive: bool = False
    weather: bool = False

    @property
    def is_power(self) -> bool:
        """Whether the label says that this is power or energy."""
        return bool(self.unit or self.reactive or _ACTIVE.fullmatch(word(self.label)))

    def given(self, others: Iterable["Meaning"]) -> "Meaning":
        """Add what other labels of the same numbers say. The first unit that they state wins."""
        every = [*others, self]
        return replace(
            self,
            label=" ".join(each.label for each in reversed(every)),
            unit=next((each.unit for each in every if each.unit), None),
            reactive=any(each.reactive for each in every),
        )


@dataclass(frozen=True, eq=False)
class Record:
    """The n numbers of one series, as they were written."""

    meaning: Meaning
    instants: Indices  # (n,) rising microseconds since 1970
    values: Floats  # (n,)


def no_model(_: str) -> None:
    """Resolve no name: for tables that are read without a feeder."""


def meaning_of(label: str, resolve: Resolve = no_model, *, watts: bool = True) -> Meaning:
    """Read a label such as "home 1 (kWh)", "s701a.kvar", "s701a_Q" or "Temp (F)".

    A name that resolves is never split. Without `watts`, neither is one such as "block_w".
    """
    if name := resolve(label):
        return Meaning(label, name)
    for name, pattern in _WEATHER.items():
        if pattern.fullmatch(word(label)):
            return Meaning(label, name, weather=True)
    name, unit = split_unit(label)
    if not watts and re.search(r"[_-]w$", label) and not resolve(name):
        name, unit = label, None
    elif unit and resolve(split_remark(label)[0]):
        name = split_remark(label)[0]
    reactive = bool(unit and unit.reactive) or bool(_REACTIVE.fullmatch(word(name)))
    marked = re.fullmatch(r"(.+)[\s_.:-]([PpQq])", name)
    if marked and not resolve(name) and (unit or resolve(marked[1])):
        name, reactive = marked[1], reactive or marked[2] in "Qq"
    # A spreadsheet or a data frame turns meter 701 into 701.0.
    return Meaning(label, resolve(name) or re.sub(r"^(\d+)\.0+$", r"\1", name), unit, reactive)


def is_no_load(label: str, resolve: Resolve) -> bool:
    """Whether a label names row numbers, a total, or weather that is of no use here."""
    return bool(_NO_LOAD.fullmatch(word(label))) and not resolve(label)


def unit_columns(table: Table, columns: Iterable[int]) -> list[int]:
    """Return those columns of text that give each row's unit or quantity."""

    def is_one(column: int) -> bool:
        labels = table.labels(column)[1]
        headed = _TAGS.fullmatch(word(table.headers[column]))
        # A lone W or Q can as well be a quality flag.
        meanings = (meaning_of(label) for label in labels if headed or len(label) > 1)
        return len(labels) <= 20 and any(each.unit or each.reactive for each in meanings)

    return list(filter(is_one, columns))


def celsius(record: Record) -> Floats:
    """Return a temperature in deg C."""
    label = record.meaning.label
    if re.search(r"(?i)([\W_]|deg)f(?![a-z])|fahrenheit", label):
        return (record.values - 32) / 1.8
    if re.search(r"(?i)[\W_]k(?![a-z])|kelvin", label) and np.fmax.reduce(record.values) > 100:
        return record.values - 273.15
    return record.values
