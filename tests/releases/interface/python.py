"""The Python that the manual shows."""

import inspect
from pkgutil import resolve_name

from tests.releases.interface.reading import stated

# What a program may call, with the members of each that it may use.
SHOWN = {
    "kerbwatch.cli._table_options:with_table_options": "",
    "kerbwatch.errors:KerbwatchError": "",
    "kerbwatch.stations.mqtt_client:MqttClient": "call close __enter__ __exit__",
    "kerbwatch.stations.serial_client:SerialClient": "call close __enter__ __exit__",
    "kerbwatch.tables:TableOptions": "",
    "kerbwatch.tables:read_series": "",
    "kerbwatch.tables:read_table": "",
    "kerbwatch.tables:read_times": "",
    "kerbwatch.tables:split_sites": "",
    "kerbwatch_sim.faults:Faults": "",
    "kerbwatch_sim.gas_kit:GasKit": "apply remove sound wear",
    "kerbwatch_sim.launcher:SimulatedStation": (
        "start stop wait simulated_time console_path __enter__ __exit__"
    ),
    "kerbwatch_sim.world:Frame": "",
    "kerbwatch_sim.world:Pass": "",
    "kerbwatch_sim.world:World": "",
}
# What a program only receives.
RETURNED = {
    "kerbwatch.tables:Table": "text numbers measurements error",
    "kerbwatch.tables:TimeSeries": "values_in",
    "kerbwatch.tables:Series": "",
    "kerbwatch.tables:Times": "",
}


def observe(folder):
    signatures, attributes = {}, {}
    for name, members in (SHOWN | RETURNED).items():
        try:
            found = resolve_name(name)
        except (ImportError, AttributeError):
            continue
        signatures[name] = _parameters(found) if name in SHOWN else {}
        attributes[name] = [member for member in members.split() if hasattr(found, member)]
        for member in attributes[name]:
            if callable(method := getattr(found, member)) and not member.startswith("_"):
                signatures[f"{name}.{member}"] = _parameters(method)
    attributes = {name: members for name, members in attributes.items() if members}
    return {"signatures": signatures, "attributes": attributes | _of_a_table(folder)}


def _of_a_table(folder):
    path = folder / "air.csv"
    path.write_text("time,no2_ppb\n2025-06-16 00:00,20\n2025-06-16 01:00,30\n")
    table = resolve_name("kerbwatch.tables:read_table")(path)
    return {"a table that was read": ["notes"] if hasattr(table, "notes") else []}


def _parameters(function):
    if isinstance(function, type) and issubclass(function, Exception):
        return {}
    found = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            found["*" if each.kind == each.VAR_POSITIONAL else "**"] = {}
        elif each.name != "self":
            is_plain = isinstance(each.default, bool | int | float | str)
            found[each.name] = stated(
                position=None if each.kind == each.KEYWORD_ONLY else position,
                by_name=each.kind != each.POSITIONAL_ONLY or None,
                required=each.default is each.empty or None,
                default=each.default if is_plain else None,
            )
    return found
