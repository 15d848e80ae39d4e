"""The routes of `/openapi.json`, with their parameters and the keys that they answer with."""

from tests.releases.interface.reading import stated, types_by_path

_TAKES = {"integer": "integer", "number": "number", "boolean": "boolean"}


def routes(document):
    schemas = document["components"]["schemas"]
    parameters, answers = {}, {}
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            route = f"{method.upper()} {path}"
            given = operation.get("parameters", ())
            parameters[route] = {each["name"]: _traits(each, schemas) for each in given}
            for status, response in operation["responses"].items():
                for media_type, content in response.get("content", {}).items():
                    found = _types(content.get("schema", {}), schemas, "")
                    answers[f"{route} {status} {media_type}"] = types_by_path(found)
    return {"route parameters": parameters, "response schemas": answers}


def _forms(schema, schemas):
    """The plain schemas that one stands for."""
    if "$ref" in schema:
        return _forms(schemas[schema["$ref"].rpartition("/")[2]], schemas)
    if "anyOf" in schema:
        return [form for each in schema["anyOf"] for form in _forms(each, schemas)]
    return [schema]


def _traits(parameter, schemas):
    form = _forms(parameter["schema"], schemas)[0]
    return stated(
        takes="choice" if "enum" in form else _TAKES.get(form.get("type"), "text"),
        required=parameter["required"] or None,
        repeatable=form.get("type") == "array" or None,
        choices=form.get("enum"),
        min=form.get("minimum"),
        max=form.get("maximum"),
        default=parameter["schema"].get("default"),
    )


def _types(schema, schemas, path):
    for form in _forms(schema, schemas):
        yield path or ".", form.get("type", "null")
        for name, inner in form.get("properties", {}).items():
            yield from _types(inner, schemas, f"{path}.{name}")
        for key, step in (("items", "[]"), ("additionalProperties", ".*")):
            if isinstance(form.get(key), dict):
                yield from _types(form[key], schemas, path + step)
