"""From a file's word for a kind of vehicle to a class of the factor set."""

import re
from collections.abc import Iterable, Mapping

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.vehicles import VEHICLE_CLASSES, singular_forms, vehicle_class_for
from kerbwatch.files.tables import name_key
from kerbwatch.files.toml_files import suggestion

NO_EMISSIONS = "no_emissions"
TOTAL = "total"
IGNORE = "ignore"

_ELECTRIC = {"trolleybus", "tram"}
_FILLER = re.compile(r"^(numberof|num)|(count|volume|flow|perday|perhour)$")


class ClassNames:
    """The user's choices come first, then the set's own names, then everyday words."""

    def __init__(self, categories: Iterable[str], chosen: Mapping[str, str]) -> None:
        self._known = list(dict.fromkeys([*VEHICLE_CLASSES, *categories]))
        self._by_key = {name_key(name): name for name in self._known}
        targets = [*self._known, NO_EMISSIONS, TOTAL, IGNORE]
        for word, target in chosen.items():
            if target not in targets:
                hint = suggestion(target, targets)
                raise KerbwatchError(f"{word!r} is mapped to the unknown class {target!r}; {hint}")
        self._chosen = {name_key(word): target for word, target in chosen.items()}

    def chosen(self, word: str) -> str | None:
        return self._chosen.get(name_key(word))

    def find(self, word: str) -> str | None:
        key = _FILLER.sub("", name_key(re.sub(r"\(.*\)", "", word)))
        forms = (name_key(word), *singular_forms(key))
        own = next((self._by_key[form] for form in forms if form in self._by_key), None)
        usual = vehicle_class_for(name_key(word)) or vehicle_class_for(key)
        electric = NO_EMISSIONS if _ELECTRIC.intersection(forms) else None
        return self.chosen(word) or own or (usual.name if usual else electric)

    def unknown(self, word: str) -> str:
        return (
            f"unknown class {word!r} ({suggestion(word, self._known)}); "
            f"give --class '{word}=CLASS', or --class '{word}={IGNORE}'"
        )
