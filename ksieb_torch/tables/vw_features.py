"""Vowpal Wabbit's features as columns of numbers and of text."""

from collections.abc import Iterable

from ksieb_torch.tables import limits
from ksieb_torch.tables.encoding import Encoding, NumberColumn
from ksieb_torch.tables.messages import TableError, quoted
from ksieb_torch.tables.records import Value
from ksieb_torch.tables.vw_lines import parse_features


class FeatureReader:
    """Takes `city=paris` and `city:paris` for the text `paris` in a column `city`.

    That holds for a name that no line gives twice, with a weight or as a number. The others are
    `spread`: each of their words is a column of numbers, as it is to Vowpal Wabbit.
    """

    def __init__(self, saved: Encoding | None) -> None:
        rules = saved.columns if saved else ()
        numbers = {rule.name for rule in rules if isinstance(rule, NumberColumn)}
        self._spread = {name.partition("=")[0] for name in numbers}
        self._text = {rule.name for rule in rules} - numbers

    def survey(self, features: str) -> None:
        """Every line is surveyed before any is read."""
        seen = set()
        for name, value in parse_features(features):
            key, _, word = name.partition("=")
            is_word = isinstance(value, str) or (word and value == 1)
            if key not in self._spread and (key in seen or not is_word):
                if key in self._text:
                    raise TableError(f"the policy takes one word for {quoted(key)}, unweighted")
                self._spread.add(key)
                limits.check_shape(0, len(self._spread))
            seen.add(key)

    def read(self, features: str) -> Iterable[tuple[str, Value]]:
        words: dict[str, str] = {}
        numbers: dict[str, float] = {}
        for name, value in parse_features(features):
            if isinstance(value, str):
                name, value = f"{name}={value}", 1.0
            key, _, word = name.partition("=")
            if key in self._spread:
                numbers[name] = numbers.get(name, 0.0) + value
            else:
                words[key] = word
        return [*numbers.items(), *words.items()]
