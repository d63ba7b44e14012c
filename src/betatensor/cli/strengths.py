"""The values of a penalty's flag: one number, or pairs such as 0=0.5 core=2 hour=1."""

import argparse
from typing import Any

_FORMS = "write one number, or pairs such as 0=0.5 core=2"


class StrengthsAction(argparse.Action):
    """Pairs add up over repeats of the flag. The library checks the keys and the ranges."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        strengths = getattr(namespace, self.dest, None)
        for word in values:
            key, strength = self._parsed(word)
            if strengths is None:
                strengths = strength if key is None else {key: strength}
            elif key is None or not isinstance(strengths, dict):
                raise argparse.ArgumentError(self, f"a number is for all blocks, so {_FORMS}")
            elif key in strengths:
                raise argparse.ArgumentError(self, f"{key} is given twice, so drop one")
            else:
                strengths[key] = strength
        setattr(namespace, self.dest, strengths)

    def _parsed(self, word: str) -> tuple[int | str | None, float]:
        key, equals, number = word.rpartition("=")  # a column's name may hold the sign too
        try:
            strength = float(number)
        except ValueError:
            raise argparse.ArgumentError(self, f"{_FORMS}, not {word!r}") from None
        if not equals:
            return None, strength
        if not key:
            raise argparse.ArgumentError(self, f"{_FORMS}, not {word!r}")
        return int(key) if key.isdecimal() else key, strength
