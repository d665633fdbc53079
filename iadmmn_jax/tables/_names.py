"""What the name of a column says about it."""

import re

_ROW = (
    "user|reviewer|visitor|customer|client|member|account|reader|listener|playlist|drug|compound"
    "|ligand|row|head|uid"
)
_ITEM = (
    "item|target|col|column|movie|film|product|gene|protein|song|book|artist|track|album|game"
    "|article|business|venue|location|video|news|anime|asin|parent.?asin|isbn|sku|tail|iid"
)
_OTHER = "source|disease|from|to|i|j|u|v|id"
_TAIL = "s?([ _.-]?(id|idx|index|name|label))?"
_VALUE = (
    "value|(.*[ _.-])?rating|label|score|interaction|interacts?|weight|(play|listen)?[ _]?counts?"
    "|y|active|liked?|click(ed|s)?|overall|stars|plays|quantity"
)


def _matches(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, name.lstrip("#% "), re.IGNORECASE) is not None


def names_a_row(name: str) -> bool:
    return _matches(f"({_ROW}){_TAIL}", name)


def names_an_item(name: str) -> bool:
    return _matches(f"({_ITEM}){_TAIL}", name)


def names_an_id(name: str) -> bool:
    camel_case = re.search(r"[a-z]I[dD]$", name) is not None
    return camel_case or _matches(f"({_ROW}|{_ITEM}|{_OTHER}){_TAIL}|.*[ _.-]id", name)


def may_name_an_id(name: str) -> bool:
    """Also "orderid". That is too loose to tell pairs from a matrix with a column "linezolid"."""
    word = _matches(".*(valid|paid|liquid|lipid|acid|hybrid|android)", name)
    return names_an_id(name) or (_matches(".{3,}id", name) and not word)


def names_a_value(name: str) -> bool:
    return _matches(_VALUE, name)


def names_a_rating(name: str) -> bool:
    return _matches(".*rating|score|overall|stars", name)


def names_a_time(name: str) -> bool:
    pattern = ".*(time|date|year).*|ts|day|when|created|.*_at"
    return _matches(pattern, name) and not (names_an_id(name) or _matches(".*candidate.*", name))


def names_an_index(name: str) -> bool:
    """As pandas and R call the running index that they write."""
    return _matches(r"|index|unnamed: ?\d+|__index_level_\d+__", name)
